"""Scanners, by their makers' nominal figures. None was checked on the scanner that it names.

A model is sold with several gradient systems, so a site's own data sheet has the last word.
"""

from typing import NamedTuple

MOST_SAMPLES, SAMPLE_MULTIPLE = 8192, 4
"""The most samples in one ADC event on a Siemens scanner, and the number of which they must be a multiple."""


class System(NamedTuple):
    tesla: float
    mt_per_m: float
    t_per_m_s: float
    is_ge: bool = False
    """A GE scanner has other rasters, and needs a few shapes with rotations rather than many shapes."""


SYSTEMS = {
    "generic": System(1.5, 40, 150),
    "siemens-aera": System(1.5, 33, 125),
    "siemens-sola": System(1.5, 45, 200),
    "siemens-vida": System(2.89, 45, 200),
    "siemens-prisma": System(2.89, 80, 200),
    "siemens-free-max": System(0.55, 26, 45),
    "ge-mr450w": System(1.5, 34, 150, is_ge=True),
    "ge-mr750": System(3.0, 50, 200, is_ge=True),
    "philips-ingenia": System(1.5, 33, 120),
}
