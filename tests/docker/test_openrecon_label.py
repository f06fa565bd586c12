"""OpenRecon's rules, and what the server makes of the values that the scanner sends back."""

import json
import re

import pytest

from gadgets.files.settings.load import settings_from_text
from gadgets.mrd.openrecon import OFFERED, label
from nrmc_core.settings import PRESETS, SETTINGS, Settings

PARAMETERS = json.loads(json.dumps(label()))["parameters"]
DEFAULTS = {each["id"]: each["default"] for each in PARAMETERS}
TYPED_IN = {"iterations": ("1", "1000"), "wavelet_weight": ("0", "1", "0.004"), "inav_marker": ("set=1",)}
TYPED_IN["heart_centre_mm"] = ("auto", "-1000, 12.5, 1000")


def received(spell, **changes):
    """The scanner sends every parameter, perhaps as text."""
    values = {key: spell(value) for key, value in (DEFAULTS | changes).items()}
    return settings_from_text(json.dumps({"version": "1.1.0", "parameters": values}).encode() + b"\0", Settings())


spellings = pytest.mark.parametrize("spell", [lambda value: value, str], ids=["typed", "text"])


def test_the_label_keeps_openrecons_rules():
    assert len(DEFAULTS) == len(PARAMETERS) <= 14
    assert not [name for name in OFFERED if SETTINGS[name].local]
    assert re.fullmatch(r"\d+\.\d+\.\d+", label()["general"]["version"])
    kinds = {"int": int, "double": float, "string": str, "boolean": bool, "choice": str}
    for each in PARAMETERS:
        assert re.fullmatch("[A-Za-z0-9]+", each["id"])
        assert type(each["default"]) is kinds[each["type"]]
        assert len(each.get("unit", {}).get("en", "")) <= 3
        if each["type"] == "double":
            assert all((each[key] / 0.1).is_integer() for key in ("minimum", "maximum", "default"))


@spellings
@pytest.mark.parametrize("preset", PRESETS)
def test_the_defaults_leave_each_preset_as_it_is(preset, spell, caplog):
    assert preset in [each["id"] for each in PARAMETERS[0]["values"]]
    assert received(spell, config=preset) == Settings.preset(preset)
    assert not caplog.records


@spellings
def test_every_choice_and_limit_changes_its_own_setting_alone(spell):
    for name, parameter in zip(OFFERED, PARAMETERS[1:], strict=True):
        match parameter["type"]:
            case "choice":
                values = [each["id"] for each in parameter["values"]]
            case "boolean":
                values = [False, True]
            case "string":
                values = TYPED_IN[name]
            case _:
                values = [parameter["minimum"], parameter["maximum"]]
        for value in values:
            expected = Settings.preset("fast").updated({name: value})
            assert received(spell, config="fast", **{parameter["id"]: value}) == expected
