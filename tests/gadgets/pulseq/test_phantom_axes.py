"""The phantom protocol, played on scanners with other signs and orders."""

from dataclasses import replace

import numpy as np
import pytest
from pulseq_scanner import Raw
from scipy.special import spherical_jn

from gadgets.cli.app import main
from gadgets.cli.orientation import find_orientation
from gadgets.mrd.geometry import Placement
from nrmc_core import Grid, InputError

GRID, RADIUS_MM, SHIFT_MM = Grid((48, 48, 48), (400, 400, 400)), 70, np.array([25.0, -55.0, 85.0])
SAGITTAL = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])
"""Its read, phase and slice directions."""


def ball_image(centre_mm, radius_mm=RADIUS_MM):
    """Shaded as by a coil on one side. `centre_mm` is (x, y, z)."""
    z, y, x = np.ix_(*GRID.axes_mm())
    return np.exp(y / 150) * (
        (x - centre_mm[0]) ** 2 + (y - centre_mm[1]) ** 2 + (z - centre_mm[2]) ** 2 < radius_mm**2
    )


def test_the_scan_of_a_ball_gives_the_setting_that_puts_it_in_its_place(tmp_path, capsys):
    read_mm, phase_mm, slice_mm = SAGITTAL @ -SHIFT_MM

    def ball(k_per_m):
        argument = 2 * np.pi * RADIUS_MM / 1e3 * np.linalg.norm(k_per_m, axis=1).clip(1e-6)
        shifted = np.exp(-2j * np.pi * k_per_m @ [-phase_mm, read_mm, -slice_mm] / 1e3)
        return np.outer([1, 1j], 3 * spherical_jn(1, argument) / argument * shifted)

    path = tmp_path / "phantom.seq"
    assert main(["sequence", "--phantom", "-o", str(path), "--resolution-mm", "2"]) == 2
    assert main(["sequence", "--phantom", "-o", str(path)]) == 0
    assert "0 min 1" in capsys.readouterr().out
    raw = Raw.of(path, ball)
    for each in raw.readouts:
        each.head["position"] = SHIFT_MM
        each.head["read_dir"], each.head["phase_dir"], each.head["slice_dir"] = SAGITTAL
    assert main(["axes", raw.write(tmp_path / "scan.h5"), "--sequence", str(path)]) == 0
    expected, found, _, setting = capsys.readouterr().out.splitlines()
    assert setting == "--set trajectory_columns=-phase,read,-slice"
    assert found.replace("found", "expected") == expected
    start, (beat,), *_ = raw.split(path, motion="none", trajectory_columns=setting.partition("=")[2])
    in_place = beat.imaging.moved_back([slice_mm, phase_mm, read_mm]).data[0]
    assert start.grid == GRID
    assert abs(in_place.imag).max() < 1e-3 < 0.9 < in_place.real.max()


@pytest.mark.parametrize(
    ("shown", "columns"), [((25, -55, 85), "read,phase,slice"), ((-80, 30, 50), "-slice,read,-phase")]
)
def test_the_phantom_may_be_moved_instead_and_the_table_counts(shown, columns):
    assert find_orientation(ball_image(shown), GRID, Placement(), SHIFT_MM).columns == columns
    moved = replace(Placement(), position_mm=(-25, 55, 0), table_offset_mm=(0, 0, -85))
    assert find_orientation(ball_image(shown), GRID, moved, np.zeros(3)).columns == columns


@pytest.mark.parametrize(
    ("image", "place_mm", "message"),
    [
        (ball_image((40, 40, 80)), (40, 40, 80), "cannot tell the axes apart"),
        (ball_image((0, 0, 0)), SHIFT_MM, "shift_to_centre=true"),
        (ball_image((60, 0, 0)), SHIFT_MM, "no order or signs explain"),
        (ball_image(SHIFT_MM, 150), SHIFT_MM, "touches its edge"),
        (np.zeros(GRID.shape), SHIFT_MM, "no phantom"),
    ],
    ids=["alike distances", "not moved", "misplaced", "too large", "empty"],
)
def test_a_phantom_that_cannot_decide_gives_no_setting(image, place_mm, message):
    with pytest.raises(InputError, match=message):
        find_orientation(image, GRID, Placement(), np.array(place_mm))
