"""The commands, flags, settings, presets, warning codes, exit statuses and chain properties of d654a0e."""

import json
import pkgutil
import struct
import subprocess
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
import typer
from release_0_1 import D654A0E, SCAN, SURFACE, nrmc, summary_in
from wire_peers import OPENINGS, READOUTS, errors, images, serving, talk

from gadgets.cli.app import app
from nrmc_core import Settings

ROOT = Path(__file__).parents[2]
CHEAP = "--set", "iterations=1", "--set", "refinement_steps=0"
CHAINS = sorted((D654A0E / "chains").iterdir())
CONFIG_TEXT, TEXT, CLOSE = 2, 5, struct.pack("<H", 4)


def text_message(kind, text):
    return struct.pack("<HI", kind, len(text)) + text


def as_text(value):
    return ",".join(map(str, value)) or "auto" if isinstance(value, list) else str(value)


def chain_with(**properties):
    lines = (f'<property name="{name}" value="{as_text(value)}"/>' for name, value in properties.items())
    return f"<configuration>{''.join(lines)}</configuration>"


@pytest.mark.parametrize(("name", "released"), SURFACE["commands"].items())
def test_each_command_takes_its_flags_and_needs_no_more(name, released):
    found = {}
    for index, each in enumerate(typer.main.get_command(app).commands[name].params):
        count = "switch" if getattr(each, "is_flag", False) else "many" if each.multiple or each.nargs < 0 else "one"
        spellings = each.opts + each.secondary_opts if each.param_type_name == "option" else [f"argument {index}"]
        found |= dict.fromkeys(spellings, (count, each.required))
    for flags, form in released.items():
        for flag in flags.split() if flags.startswith("-") else [flags]:
            count, required = found.pop(flag)
            assert count == form.partition(",")[0]
            assert form.endswith("required") or not required
    assert not any(required for _, required in found.values())


@pytest.mark.parametrize(("name", "values"), SURFACE["settings"].items())
def test_each_setting_takes_its_values_typed_and_as_text(name, values):
    for value in values:
        expected = tuple(value) if isinstance(value, list) else value
        assert getattr(Settings(**{name: value}), name) == expected
        assert getattr(Settings().updated({name: as_text(value)}), name) == expected


def test_each_option_of_the_sequence_takes_its_values(tmp_path, capsys):
    """Few extremes give a sequence that can be played, so a file that is in the way stops the command after parsing."""

    def refusal(**options):
        assignments = (f"--set={name}={as_text(value)}" for name, value in options.items())
        assert nrmc("sequence", "-o", tmp_path / "taken.seq", *assignments) == 2
        return capsys.readouterr().err

    (tmp_path / "taken.seq").touch()
    released, in_the_way = SURFACE["sequence_options"], refusal()
    assert in_the_way not in (refusal(tesla=1000), refusal(teslas=1))
    for index in range(max(map(len, released.values()))):
        assert refusal(**{name: values[index % len(values)] for name, values in released.items()}) == in_the_way


def test_the_manual_still_lists_each_warning_code():
    """tests/docs holds that list to the codes that the source raises."""
    page = (ROOT / "docs/report.md").read_text("utf-8")
    assert [code for code in SURFACE["warning_codes"] if f"`{code}`" not in page] == []


@pytest.mark.parametrize("kind", SURFACE["literals"])
def test_the_source_still_spells_the_names_that_only_special_scans_or_machines_show(kind):
    paths = [path for top in ("gadgets", "nrmc_core") for path in (ROOT / top).rglob("*.py")]
    source = "".join(path.read_text("utf-8") for path in paths)
    assert [name for name in SURFACE["literals"][kind].split() if f'"{name}"' not in source] == []


def test_each_extra_can_still_be_asked_for():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    assert set(SURFACE["extras"].split()) <= set(extras)


def test_the_presets_keep_their_meaning():
    default, paper, fast = map(Settings.preset, SURFACE["presets"])
    assert default == Settings()
    assert (paper.registration, paper.irregular_beats, paper.wavelet_shifts) == ("paper", "keep", 1)
    assert paper.iterations == 10
    assert fast != default


def test_every_setting_is_a_chain_property_and_a_set_flag(tmp_path):
    released = summary_in(D654A0E / "results")["settings"] | {"motion": "none", "iterations": 1}
    assert set(released) == set(SURFACE["settings"])
    (tmp_path / "chain.xml").write_text(chain_with(**released))
    assignments = [f"--set={name}={as_text(value)}" for name, value in released.items()]
    for flags in (["--config", tmp_path / "chain.xml"], assignments):
        assert nrmc("recon", SCAN, "-o", tmp_path, "--overwrite", *flags) == 0
        assert summary_in(tmp_path)["settings"].items() >= released.items()


def test_the_preset_comes_first_then_the_chain_then_set_then_the_flags(tmp_path):
    (tmp_path / "chain.xml").write_text(chain_with(iterations=1, bins=5, states=7))
    flags = "--motion", "none", "--set", "motion=translation", "--set", "bins=6", "--config", tmp_path / "chain.xml"
    assert nrmc("recon", SCAN, "-o", tmp_path, *flags, "--preset", "paper", "--device", "cpu") == 0
    expected = {"registration": "paper", "iterations": 1, "states": 7, "bins": 6, "motion": "none", "device": "cpu"}
    assert summary_in(tmp_path)["settings"].items() >= expected.items()


@pytest.mark.parametrize("chain", CHAINS, ids=lambda path: path.name)
def test_an_installed_chain_still_finds_its_gadget_and_its_correction(tmp_path, chain):
    for execute in ElementTree.parse(chain).iter("execute"):
        assert callable(pkgutil.resolve_name(f"{execute.get('name')}:{execute.get('target')}"))
    assert nrmc("recon", SCAN, "-o", tmp_path, "--config", chain, *CHEAP) == 0
    assert summary_in(tmp_path)["settings"]["motion"] == chain.stem.split("_")[1]


def test_a_peer_sets_all_but_the_local_settings(tmp_path):
    def send(**properties):
        config = text_message(CONFIG_TEXT, chain_with(**properties).encode())
        return talk(address, [config, OPENINGS["link"][1], *READOUTS, CLOSE])

    released = summary_in(D654A0E / "results")["settings"] | {"motion": "none", "iterations": 1}
    local = {name: released.pop(name) for name in SURFACE["local_settings"]}
    with serving(tmp_path) as address:
        replies = send(preset="fast", **released)
        assert images(replies)
        assert not errors(replies)
        for name, value in local.items():
            assert name in errors(send(**{name: value}))
    (results,) = tmp_path.glob("*.results")
    assert summary_in(results)["settings"].items() >= released.items()


def test_a_scanner_with_the_released_openrecon_label_is_understood(tmp_path):
    released = summary_in(D654A0E / "results")["settings"] | {"motion": "none", "iterations": 2, "preview": False}
    wanted = {name: value for name, value in released.items() if name.replace("_", "") in SURFACE["openrecon_ids"]}
    parameters = {"config": "paper"} | {name.replace("_", ""): as_text(value) for name, value in wanted.items()}
    assert sorted(parameters) == sorted(SURFACE["openrecon_ids"])
    message = text_message(TEXT, json.dumps({"parameters": parameters}).encode())
    with serving(tmp_path) as address:
        assert images(talk(address, [*OPENINGS["fire"], message, *READOUTS, CLOSE]))
    (results,) = tmp_path.glob("*.results")
    assert summary_in(results)["settings"].items() >= (wanted | {"registration": "paper"}).items()


def test_the_openrecon_label_is_printed_by_its_module():
    printed = subprocess.run([sys.executable, "-m", "gadgets.mrd.openrecon"], capture_output=True, check=True).stdout
    assert json.loads(printed)["general"]["id"] == "nrmc"


def test_exit_status_0_is_done_and_2_is_unusable(tmp_path):
    plain = "--motion", "none", *CHEAP
    assert nrmc("--version") == nrmc("--help") == nrmc("inspect", SCAN) == 0
    assert nrmc("inspect", SCAN, "--set=pick=slice=3") == 2  # The changelog has this upgrade step.
    assert nrmc("recon", SCAN, "-o", tmp_path, *plain) == 0
    assert nrmc("recon", SCAN, "-o", tmp_path, *plain) == 2
    assert nrmc("recon", SCAN, "-o", tmp_path, *plain, "--overwrite") == 0
    assert nrmc("recon", SCAN, "-o", tmp_path / "new", "--set", "bins=0") == 2
    assert nrmc("recon", tmp_path / "absent.h5", "-o", tmp_path / "new") == 2
    assert nrmc("inspect", D654A0E / "surface.json") == nrmc("recon", SCAN) == nrmc("unknown") == 2
    assert nrmc("batch", D654A0E / "surface.json", "-o", tmp_path / "cohort") == 2


def test_a_scan_that_is_cut_off_is_partial_with_status_0(tmp_path):
    whole = next((D654A0E / "spool").iterdir()).read_bytes()
    (tmp_path / "cut.mrd").write_bytes(whole[: len(whole) * 3 // 4])
    assert nrmc("recon", tmp_path / "cut.mrd", "-o", tmp_path, *CHEAP) == 0
    summary = summary_in(tmp_path)
    assert summary["partial"] is True
    assert "partial_scan" in [warning["code"] for warning in summary["warnings"]]


@pytest.mark.parametrize(
    ("broken", "applied", "code"),
    [
        ("SimpleITK.DiffeomorphicDemonsRegistrationFilter.Execute", "translation", "nonrigid_failed"),
        ("pydicom.Dataset.save_as", "nonrigid", "dicom_failed"),
    ],
)
def test_results_that_fall_short_are_written_with_status_1(tmp_path, monkeypatch, broken, applied, code):
    monkeypatch.setattr(broken, lambda *_, **__: 1 / 0)
    assert nrmc("recon", SCAN, "-o", tmp_path, "--dicom", "--preset", "paper", *CHEAP) == 1
    summary = summary_in(tmp_path)
    assert (summary["motion_applied"], bool(summary["failure"])) == (applied, applied == "translation")
    assert code in [warning["code"] for warning in summary["warnings"]]
