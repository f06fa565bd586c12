"""The MRD (ISMRMRD v1) format alone: its header, readouts, waveforms, wire messages and HDF5 files."""
