"""Choose the matrix and field of view of the imaging and the iNAV, from the header and the settings."""

import math
from dataclasses import replace
from typing import Any

from gadgets.mrd.header import Encoding, Header
from gadgets.mrd.limits import LIMITS, LimitError
from nrmc_core.data.scan import Grid
from nrmc_core.errors import InputError
from nrmc_core.settings import GridOptions

GRID_REMEDY = "--set matrix=READ,PHASE,SLICE --set fov_mm=READ,PHASE,SLICE"


class Grids:
    """The grids that a scan may have. Raises InputError if neither the header nor the settings give a usable one.

    A header may describe several encoding spaces, and only the readouts show which is the imaging's. Until they come,
    every usable space is a candidate.
    """

    def __init__(self, header: Header, options: GridOptions) -> None:
        self._stated, self._options = header.encodings, options
        for name in ("matrix", "inav_matrix"):
            if 1 in getattr(options, name)[:2]:
                raise InputError(f"Setting {name} may have one voxel only in its last place, as in 128,128,1.")
        if options.matrix and options.fov_mm:
            self._candidates = [self._with_settings(None)]
        elif not header.encodings:
            raise InputError(f"The scan's XML header has no <encoding>. Give the grid with {GRID_REMEDY}.")
        else:
            self._candidates = [self._with_settings(each) for each in header.encodings if each] or [
                self._with_settings(None)
            ]
        if options.inav_matrix:
            LIMITS.check_matrix("Setting inav_matrix", options.inav_matrix[::-1])

    @property
    def largest(self) -> Grid:
        """The candidate with the most voxels, which bounds the memory that the scan may need."""
        return max((each.encoded for each in self._candidates), key=lambda grid: math.prod(grid.shape))

    @property
    def are_3d(self) -> bool:
        """Whether any candidate is 3D. That takes three slices, since some headers of 2D scans state two."""
        return any(each.encoded.shape[0] > 2 for each in self._candidates)

    def imaging(self, head: Any) -> Encoding:
        """Return the encoding space of the imaging readout with this `head`, with the settings applied."""
        space = int(head["encoding_space_ref"])
        if space >= len(self._stated) and not (self._options.matrix and self._options.fov_mm):
            raise InputError(
                f"The imaging readouts use encoding space {space}, which the header lacks. Add it there, or give "
                f"{GRID_REMEDY}."
            )
        return self._with_settings(self._stated_in(space))

    def inav(self, head: Any, imaging_head: Any, imaging: Grid) -> tuple[Grid | None, bool]:
        """Return the grid of the iNAV readout with this `head`, or None, and whether that grid is certain.

        It is certain if the readout names an encoding space of its own, or the settings give the grid. Otherwise it is
        a guess: the encoding space that follows the imaging's in the header.
        """
        space, imaging_space = (int(each["encoding_space_ref"]) for each in (head, imaging_head))
        claimed = space != imaging_space
        # An iNAV marked by a flag alone may still be described by the next encoding space.
        encoding, options = self._stated_in(space if claimed else imaging_space + 1), self._options
        stated = encoding.encoded if encoding else None
        if options.inav_fov_mm and not options.inav_matrix and stated is None:
            raise InputError("Setting inav_fov_mm needs inav_matrix too, since the header does not describe the iNAV.")
        if options.inav_matrix or options.inav_fov_mm:
            fov_mm = (imaging if options.fov_mm or stated is None else stated).fov_mm
            otherwise = replace(stated or imaging, fov_mm=fov_mm)
            stated, claimed = _grid(options.inav_matrix, options.inav_fov_mm, otherwise), True
        if stated is None:
            return None, claimed
        LIMITS.check_matrix("The iNAV's matrix", stated.shape)
        if options.inav_matrix and stated.shape[0] == 1 < imaging.shape[0]:
            raise InputError("Setting inav_matrix has one slice, and a 3D scan needs 3D iNAVs.")
        if imaging.shape[0] == 1 and stated.shape[0] == 2:
            stated = replace(stated, shape=(1, *stated.shape[1:]))
        return stated, claimed

    def _stated_in(self, space: int) -> Encoding | None:
        return self._stated[space] if space < len(self._stated) else None

    def _with_settings(self, stated: Encoding | None) -> Encoding:
        """Return the header's encoding with the settings' matrices and fields of view in place of its own."""
        options = self._options
        if stated is None and not (options.matrix and options.fov_mm):
            raise InputError(
                "The header's encodedSpace lacks a positive matrixSize or fieldOfView_mm. Correct it in the "
                f"converter, or give {GRID_REMEDY}."
            )
        encoding = stated
        if options.matrix or options.fov_mm:
            encoded = _grid(options.matrix, options.fov_mm, stated.encoded if stated else Grid((), ()))
            # A header that is wrong about one space says nothing of the other.
            encoding = Encoding(encoded, encoded, stated.trajectory if stated else "")
        assert encoding is not None
        encoding = replace(encoding, recon=_grid(options.recon_matrix, options.recon_fov_mm, encoding.recon))
        try:
            encoding.check_limits("The header's" if encoding == stated else "With these settings, the")
        except LimitError as error:
            raise LimitError(f"{error} If that is not the sequence's, give {GRID_REMEDY}.") from None
        return encoding


def _grid(matrix: tuple[float, ...], fov_mm: tuple[float, ...], otherwise: Grid) -> Grid:
    """Make a grid from settings in the order (read, phase, slice), and take any that is empty from `otherwise`."""
    return Grid(tuple(map(int, matrix[::-1])) or otherwise.shape, fov_mm[::-1] or otherwise.fov_mm)
