from dataclasses import asdict

import pytest

from nrmc_core import InputError, Settings
from nrmc_core.settings import PRESETS


def test_text_becomes_typed_values():
    settings = Settings().updated({"bins": " 5 ", "motion": "Translation", "heart_centre_mm": "1, -2.5,3"})
    assert (settings.bins, settings.motion, settings.heart_centre_mm) == (5, "translation", (1, -2.5, 3))


@pytest.mark.parametrize("name", PRESETS)
def test_settings_survive_being_written_out(name):
    assert Settings().updated(asdict(Settings.preset(name))) == Settings.preset(name)


@pytest.mark.parametrize(
    ("name", "value", "advice"),
    [
        ("bins", "0", "whole number from 1 to 16"),
        ("iterations", "2.5", "auto, or a whole number"),
        ("bins", "auto", "give a whole number"),
        ("bins", "2.5", "whole number"),
        ("wavelet_weight", "nan", "from 0 to 1"),
        ("motion", "rigid", "one of none, translation, nonrigid"),
        ("heart_centre_mm", "1,2", "3 numbers"),
        ("iteration", "3", "Did you mean iterations"),
    ],
)
def test_a_bad_setting_says_what_to_do(name, value, advice):
    with pytest.raises(InputError, match=advice):
        Settings().updated({name: value})
