"""Calibration from the scan's own data: virtual coils, coil maps and density weights."""
