"""The heart's position from an image navigator (iNAV) in each heartbeat."""
