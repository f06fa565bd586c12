"""Breathing motion, from a motion source and from the imaging data."""
