"""Dead coils and spiked readouts, found from the samples alone."""
