from dataclasses import replace

import numpy as np
import pytest
from references import random_complex, random_trajectory

from nrmc_core import Grid, Heartbeat, InputError, Readouts, Scan, Settings, reconstruct

GRID = Grid((8, 8, 8), (24.0, 24.0, 24.0))
GOOD = Readouts(random_complex((2, 100)), random_trajectory(100, 3) / 3, np.array([60, 40]))


@pytest.mark.parametrize(
    ("change", "advice"),
    [
        ({"trajectory_per_mm": GOOD.trajectory_per_mm * 3}, "cycles per mm"),
        ({"trajectory_per_mm": GOOD.trajectory_per_mm[:, 1:]}, r"\[sample, 3\]"),
        ({"lengths": np.array([60, 30])}, "sum to 90"),
        ({"data": GOOD.data[:1]}, "2 coils"),
        ({"data": GOOD.data * np.nan}, "NaN"),
        ({"data": GOOD.data * 0}, "all zero"),
        ({"sample_times_s": np.zeros(60)}, r"sample_times_s must be None or an array of shape \(100,\)"),
        ({"noise_std": 0.1}, "noise_std must be"),
        ({"start_times_s": np.array([0, np.nan])}, "start_times_s holds NaN"),
    ],
)
def test_readouts_that_would_give_a_wrong_image_are_refused(change, advice):
    scan = Scan(GRID, [Heartbeat(0, GOOD), Heartbeat(1, replace(GOOD, **change))])
    with pytest.raises(InputError, match=f"beat 1.*{advice}"):
        reconstruct(scan, Settings(motion="none"))


def test_a_negative_field_of_view_is_refused_since_it_would_mirror_the_image():
    with pytest.raises(InputError, match="positive matrix and field of view"):
        reconstruct(Scan(Grid(GRID.shape, (24.0, -24.0, 24.0)), [Heartbeat(0, GOOD)]), Settings(motion="none"))


def test_noise_of_other_coils_is_refused():
    with pytest.raises(InputError, match="noise must be"):
        reconstruct(Scan(GRID, [Heartbeat(0, GOOD)], noise=random_complex((3, 50))), Settings(motion="none"))
