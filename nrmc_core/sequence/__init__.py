"""The design of the acquisition."""
