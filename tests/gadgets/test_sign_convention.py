"""Conjugated data, which mirror the image along every axis."""

from dataclasses import replace

import numpy as np
import pytest
from input_forms import Form, assert_same_beats, warning_codes
from without_inav import few_patterns, scan_of  # noqa: F401 (a fixture)

import nrmc
from gadgets.chain import read_beats
from gadgets.mrd.acquisition import CutOff
from gadgets.mrd.header import parse_header
from nrmc_core import Journal, Settings
from nrmc_core.simulation import image_errors

QUICK = {"motion": "translation", "scanner_corrections": False, "inav_iterations": 2}


def made_by(maker, scan, conjugated=True):
    form = Form.of(scan)
    form.add_to_header("acquisitionSystemInformation", f"<systemVendor>{maker}</systemVendor>")
    for each in (form.noise + form.readouts()) * conjugated:
        each.data = each.data.conj()
    return form


def test_siemens_data_are_turned_as_the_setting_would_turn_them_and_stay_marked(tiny, tmp_path):
    path = made_by("SIEMENS", tiny[0]).write(tmp_path / "scan.h5")
    scan = nrmc.read_scan(path, **QUICK)
    assert_same_beats(scan, nrmc.read_scan(path, reverse_kspace=True))
    found = nrmc.reconstruct(scan)
    assert image_errors(found.image, tiny[1])["heart"] < 0.1
    assert (warning_codes(found.journal), found.journal.inferred["reverse_kspace"]) == (["kspace_reversed"], True)
    assert (found.status.mirrored, found.status.check_orientation) == (False, True)


def test_a_scan_without_inavs_is_turned_too():
    form = made_by("SIEMENS", scan_of("radial")[0])
    assert_same_beats(form.split(**QUICK)[0], form.split(reverse_kspace=True)[0])


@pytest.mark.parametrize(
    ("maker", "stated", "directions", "is_mirrored"),
    [
        ("Philips", {}, (-1, -1, -1), True),
        ("SIEMENS", {"trajectory_columns": "read,phase,slice"}, (-1, -1, -1), True),
        ("SIEMENS", {}, (1, 1, -1), True),
        ("SIEMENS", {}, (1, 1, 1), False),
    ],
    ids=["another maker", "stated axes", "one axis alone", "right as it is"],
)
def test_nothing_else_is_turned(tiny, tmp_path, maker, stated, directions, is_mirrored):
    form = made_by(maker, tiny[0], conjugated=False)
    for name, direction in zip(("read_dir", "phase_dir", "slice_dir"), np.diag(directions), strict=True):
        form.set(name, direction)
    found = nrmc.estimate(nrmc.read_scan(form.write(tmp_path / "scan.h5"), **QUICK, **stated))
    assert (found.status.mirrored, "reverse_kspace" in found.journal.inferred) == (is_mirrored, False)


def test_a_scan_that_breaks_off_within_its_opening_is_still_partial(tiny):
    form = made_by("SIEMENS", replace(tiny[0], beats=tiny[0].beats[:20]))

    def broken():
        yield from form.readouts()[:-1]
        raise CutOff("The connection was lost.")

    _, *beats, end = read_beats(parse_header(form.xml), broken(), Settings(**QUICK), Journal())
    assert (len(beats), end.status.partial) == (20, True)
