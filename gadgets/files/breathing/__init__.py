"""The setting breathing_file: a trace of the breathing in a CSV or text file."""
