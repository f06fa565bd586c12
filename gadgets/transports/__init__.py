"""The ways to feed the chain."""
