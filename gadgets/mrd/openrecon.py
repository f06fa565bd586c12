"""Print the label that describes nrmc's container to Siemens OpenRecon: `python -m gadgets.mrd.openrecon`.

The label follows OpenRecon's schema 1.1.0. The scanner shows its parameters to the operator, and sends every one of
them back with a scan, where `settings_from_text` reads them.
"""

import json
from importlib.metadata import metadata
from typing import Any

from nrmc_core.options import AUTO
from nrmc_core.settings import PRESETS, SETTINGS

OFFERED = (
    "motion", "bins", "iterations", "wavelet_weight", "heart_centre_mm", "heart_radius_mm",
    "trajectory_units", "inav_marker", "beat_order", "reverse_kspace", "shift_to_centre",
    "preview", "translation_series",
)  # fmt: skip
"""The settings that the operator can change. With the preset, they fill the 14 parameters that OpenRecon allows."""
_PORT = 9002
_MEMORY_MB = 8192
"""The memory that the label asks for. A scan of the paper's size fits in it; see docs/performance.md."""
_LEFT_TO_THE_SITE = (
    "manufacturer_address", "made_in", "manufacture_date", "material_number", "gtin", "udi",
    "special_operating_instructions", "additional_relevant_information",
)  # fmt: skip
"""The regulatory fields that are left empty for a site to fill in."""


def label() -> dict[str, Any]:
    """Return the label, ready to be written as JSON."""
    package = metadata("nrmc")
    return {
        "general": {
            "id": "nrmc",
            "name": {"en": "nrmc"},
            "version": package["Version"],
            "vendor": "the nrmc contributors",
            "information": {"en": package["Summary"]},
            "regulatory_information": {
                "device_trade_name": "nrmc",
                "production_identifier": package["Version"],
                "safety_advices": "For research only. Not a medical device, and not for diagnosis.",
                **dict.fromkeys(_LEFT_TO_THE_SITE, ""),
            },
        },
        "reconstruction": {
            "transfer_protocol": {"protocol": "ISMRMRD", "version": "1.4.1"},
            "port": _PORT,
            "emitter": "raw",
            "injector": "image",
            "can_use_gpu": False,  # OpenRecon's packaging takes CUDA up to 11.8, and nrmc needs 12.
            "min_required_memory": _MEMORY_MB,
            "min_count_required_cpu_cores": 2,
            "content_qualification_type": "RESEARCH",
        },
        "parameters": [_preset_parameter(), *map(_parameter, OFFERED)],
    }


def _preset_parameter() -> dict[str, Any]:
    texts = {"label": {"en": "Preset"}, "information": {"en": "The settings to start from."}}
    return {"id": "config", **texts, **_choice(tuple(PRESETS), "default")}


def _parameter(name: str) -> dict[str, Any]:
    """Return the label's entry for the setting with this name."""
    setting = SETTINGS[name]
    words = name.removesuffix(f"_{setting.unit}").replace("_", " ").capitalize().replace("Inav", "iNAV")
    form, information = _typed_form(name), setting.help
    if form is None:
        # An empty string changes nothing.
        form = {"type": "string", "default": ""}
        words += f" ({setting.unit})" * bool(setting.unit)
        information += f" Give {setting.allowed}." * bool(setting.limits) + " If empty, the preset decides."
    return {"id": name.replace("_", ""), "label": {"en": words}, "information": {"en": information}, **form}


def _typed_form(name: str) -> dict[str, Any] | None:
    """Return a setting's type, default and range in the schema's terms, or None if only a string can hold it."""
    setting = SETTINGS[name]
    if any(name in changes for changes in PRESETS.values()):
        return None  # Any other type has a default, which would be sent and would undo the preset.
    if setting.choices:
        return _choice(setting.choices, setting.default)
    if isinstance(setting.default, bool):
        return {"type": "boolean", "default": setting.default}
    if setting.limits is None or setting.length or setting.default == AUTO:
        return None
    numbers = dict(zip(("minimum", "maximum", "default"), (*setting.limits, setting.default), strict=True))
    if any(round(number, 1) != number for number in numbers.values()):
        return None  # The schema takes only multiples of 0.1.
    unit = {"unit": {"en": setting.unit}} if setting.unit else {}
    return {"type": "int" if isinstance(setting.default, int) else "double", **numbers, **unit}


def _choice(choices: tuple[str, ...], default: str) -> dict[str, Any]:
    return {"type": "choice", "values": [{"id": each, "name": {"en": each}} for each in choices], "default": default}


if __name__ == "__main__":
    print(json.dumps(label(), indent=2))
