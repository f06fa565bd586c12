"""Pulseq files: reading one, joining it to its scan, and writing the cones sequence.

What these modules say of scanners follows the source of Pulseq's tools and of the converters, and their users' reports.
"""
