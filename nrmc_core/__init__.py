"""Nonrigid motion-corrected reconstruction: arrays in, arrays out."""
