"""From a site's choices to the grids, the cones and the sampling of its sequence."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nrmc_core.arrays import RealArray
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.options import AUTO
from nrmc_core.sequence.cones import GOLDEN_TURN, USUAL_READOUT_MS, Cones, imaging_cones, inav_cones
from nrmc_core.sequence.gradients import GradientLimits
from nrmc_core.sequence.protocol_options import ProtocolOptions, SiteOptions
from nrmc_core.sequence.systems import MOST_SAMPLES, SAMPLE_MULTIPLE, SYSTEMS
from nrmc_core.simulation.parameters import PROTOCOLS

_HIGH_FIELD_TESLA = 2.0
"""The field above which the default B1 and flip angle are lowered, for the SAR's sake. It divides 1.5 T from 3 T."""
_DWELL_STEPS_S = 2e-6, 1e-7
"""Every maker's ADC takes multiples of the first. All but GE's take those of the second."""
_LEAST_DWELL_SHARE = 0.75
"""If the coarse raster would shorten the dwell time to under this share of the longest allowed, the fine one is used.
It is a judgement that accepts up to a third more data for the sake of the common raster.
"""
_LEAST_INAV_COARSENESS = 1.4
"""The least ratio of the iNAV's voxel to the image's. It is a judgement, above 1 since an iNAV must fit
into one beat."""
_SMALL_TURN = 0.08
"""The largest step in azimuth between a beat's successive cones that counts as small, in turns: about 29 degrees. It is
a judgement: smaller steps leave weaker eddy currents, but fewer counts of beats give them.
"""
_MOST_BEAT_GROWTH = 1.04
"""The factor by which a scan may be lengthened to get such steps. It is a judgement of what goes unnoticed."""
_FEWEST_VOXELS, _MOST_VOXELS = 8, 512
_PHANTOM_GRID, _PHANTOM_CONES = Grid((48, 48, 48), (400, 400, 400)), 1200


@dataclass(frozen=True)
class Hardware:
    """The scanner's limits, from the options or else from its entry in `SYSTEMS`."""

    tesla: float
    gradients: GradientLimits
    b1_ut: float
    is_ge: bool

    @staticmethod
    def of(options: SiteOptions) -> "Hardware":
        system = SYSTEMS[options.system]
        tesla = given_or(options.tesla, system.tesla)
        gradients = GradientLimits(
            given_or(options.max_gradient, system.mt_per_m), given_or(options.max_slew, system.t_per_m_s),
            4e-6 if system.is_ge else 10e-6,
        )  # fmt: skip
        return Hardware(
            tesla, gradients, given_or(options.max_b1_ut, 15 if tesla > _HIGH_FIELD_TESLA else 20), system.is_ge
        )

    @property
    def usual_flip_degrees(self) -> float:
        return 50 if self.tesla > _HIGH_FIELD_TESLA else 70


@dataclass(frozen=True)
class Design:
    """The designed acquisition. Imaging and iNAV share one length and dwell time, since a converter
    records only one."""

    hardware: Hardware
    grid: Grid
    imaging: Cones
    beats: int = 1
    inav_grid: Grid | None = None
    inav: Cones | None = None

    @cached_property
    def dwell_s(self) -> float:
        longest_s = min(cones.nyquist_dwell_s for cones in (self.imaging, self.inav) if cones)
        usual_s, fine_s = (step_s * math.floor(longest_s / step_s) for step_s in _DWELL_STEPS_S)
        return usual_s if self.hardware.is_ge or not 0 < usual_s < _LEAST_DWELL_SHARE * longest_s else fine_s

    @property
    def samples(self) -> int:
        return SAMPLE_MULTIPLE * math.floor(self.imaging.readout_s / self.dwell_s / SAMPLE_MULTIPLE + 1e-6)

    @property
    def sample_times_s(self) -> RealArray:
        """[sample] the middle of each dwell interval, from the start of a cone's waveform."""
        return (np.arange(self.samples) + 0.5) * self.dwell_s


def given_or(value: float | str, otherwise: float) -> float:
    """Return an option's number, or `otherwise` if it is auto."""
    return otherwise if isinstance(value, str) else value


def coronary_design(options: ProtocolOptions) -> Design:
    """Design the coronary protocol's grids and cones. Raises InputError, with the limit, if they cannot be played."""
    base, hardware = PROTOCOLS[options.size], Hardware.of(options)
    fov_mm, voxel_mm = options.fov_mm[::-1] or base.grid.fov_mm, given_or(options.resolution_mm, base.grid.voxel_mm[2])
    usual_inav_mm = max((base.inav_grid or base.grid).voxel_mm[2], _LEAST_INAV_COARSENESS * voxel_mm)
    inav_mm = given_or(options.inav_resolution_mm, usual_inav_mm)
    if inav_mm < _LEAST_INAV_COARSENESS * voxel_mm:
        raise InputError(f"The iNAV must be coarser than the image: give inav_resolution_mm {usual_inav_mm:.3g} or so.")
    (grid, square), (inav_grid, inav_square) = (_grids(fov_mm, each) for each in (voxel_mm, inav_mm))

    beats = _beat_count(options, square)
    imaging, inav = _cones_of_one_length(
        options, beats * options.cones_per_beat, square, inav_square, hardware.gradients
    )
    return _with_playable_adc(Design(hardware, grid, imaging, beats, inav_grid, inav))


def phantom_design(options: SiteOptions) -> Design:
    """Design a short, fully sampled scan of a phantom, without iNAVs."""
    hardware = Hardware.of(options)
    cones = imaging_cones(_PHANTOM_GRID, _PHANTOM_CONES, 1, hardware.gradients, USUAL_READOUT_MS / 1e3)
    return _with_playable_adc(Design(hardware, _PHANTOM_GRID, cones))


def _beat_count(options: ProtocolOptions, square: Grid) -> int:
    """Return the beats that were asked for, or else as many as keep the base protocol's twist on the grid `square`."""
    base = PROTOCOLS[options.size]
    cells = square.shape[0] * square.shape[2] / (base.grid.shape[0] * base.grid.shape[2])
    cones = base.beats * base.cones_per_beat * cells / options.acceleration
    needed = max(math.ceil(cones / options.cones_per_beat - 1e-6), 2)
    beats = int(given_or(options.beats, needed if needed == base.beats else _beats_for_small_turns(needed)))
    fewest = math.ceil(np.pi * max(square.shape) / 2 / options.acceleration**0.5)
    if (count := beats * options.cones_per_beat) < fewest:
        raise InputError(f"{count} cones leave gaps that no twist fills. This matrix needs {fewest}: give more beats.")
    return beats


def _cones_of_one_length(
    options: ProtocolOptions, count: int, square: Grid, inav_square: Grid, limits: GradientLimits
) -> tuple[Cones, Cones]:
    """Design `count` imaging cones and the iNAV's cones, both as long as the slower of them needs."""
    base, asked_s = PROTOCOLS[options.size], given_or(options.readout_ms, USUAL_READOUT_MS) / 1e3
    needed_s = imaging_cones(square, count, options.acceleration, limits, asked_s).readout_s
    inav = inav_cones(inav_square, given_or(options.inav_undersampling, base.inav_undersampling), limits, needed_s)
    if options.readout_ms != AUTO and len(inav.waveform) > limits.steps(asked_s):
        raise InputError(
            f"Within {limits.mt_per_m:g} mT/m and {limits.t_per_m_s:g} T/m/s, the cones need "
            f"{inav.readout_s * 1e3:.2f} ms, and readout_ms is {options.readout_ms:g}. Lengthen that, or give more "
            "beats or a coarser resolution."
        )
    return imaging_cones(square, count, options.acceleration, limits, inav.readout_s), inav


def _beats_for_small_turns(beats: int) -> int:
    """Return `beats` or a few more, so that a beat's successive cones lie close in azimuth.

    They are `beats` golden angles apart, and large jumps would leave eddy currents.
    """
    close = range(beats, math.floor(_MOST_BEAT_GROWTH * beats) + 1)
    return next((each for each in close if abs(math.remainder(each * GOLDEN_TURN, 1)) < _SMALL_TURN), beats)


def _grids(fov_mm: tuple[float, ...], voxel_mm: float) -> tuple[Grid, Grid]:
    """Return the image's grid, and the cones' own, which is square in plane because they are round."""
    thickness_mm, width_mm = fov_mm[0], max(fov_mm[1:])
    slices, across = round(thickness_mm / voxel_mm), round(width_mm / voxel_mm)
    shape = slices, *(math.ceil(across * each / width_mm - 1e-6) for each in fov_mm[1:])
    if min(shape) < _FEWEST_VOXELS or max(shape) > _MOST_VOXELS:
        raise InputError(
            f"Voxels of {voxel_mm:.3g} mm give a matrix of {' x '.join(map(str, shape[::-1]))}. The limits are "
            f"{_FEWEST_VOXELS} and {_MOST_VOXELS} along an axis: change the field of view or the resolution."
        )
    return Grid(shape, fov_mm), Grid((slices, across, across), (thickness_mm, width_mm, width_mm))


def _with_playable_adc(design: Design) -> Design:
    """Return the design, or raise InputError if the ADC cannot sample it."""
    if not design.dwell_s:
        raise InputError(
            "The cones move too fast for the ADC's limit of one sample in 2 us. Lengthen readout_ms, or lower "
            "max_gradient."
        )
    if design.samples > MOST_SAMPLES:
        raise InputError(
            f"A cone takes {design.imaging.readout_s * 1e3:.1f} ms and {design.samples} samples, over the ADC's limit "
            f"of {MOST_SAMPLES}. Give more beats, or a coarser resolution."
        )
    return design
