"""Self-navigation: the breathing of a scan without iNAVs, from a fit of each beat to a coarse image that moves."""
