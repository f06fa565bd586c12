"""Build the sequences of nrmc with `pypulseq`, check them and save them. `write` is the entry point."""
