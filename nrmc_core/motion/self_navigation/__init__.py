"""The breathing of a scan without iNAVs, from a fit of each beat or frame to a coarse image that moves."""
