"""The imperfections of a real scanner, each found in the scan itself.

`readouts.py` lists those that are removed from the readouts, and `image.py` those that are removed from the image.
"""
