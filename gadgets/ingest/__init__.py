"""What readouts mean: their roles, their rhythm and clock, their noise, and their trajectories with the units."""
