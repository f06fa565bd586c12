"""The MRD (ISMRMRD v1) format: header, readouts, trajectories and files."""
