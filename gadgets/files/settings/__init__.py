"""The forms in which settings are written. Each reader gives names and values, in order, and applies none."""
