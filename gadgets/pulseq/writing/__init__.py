"""The sequences of nrmc, built with `pypulseq`."""
