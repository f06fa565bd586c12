"""Breathing motion, from the navigators and from the imaging data."""
