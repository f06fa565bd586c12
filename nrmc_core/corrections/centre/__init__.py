"""The centre of k-space, which every readout crosses. It shows what changes between them, and needs no coil maps."""
