"""Pulseq files: reading one, joining it to its scan, and writing the cones sequence."""
