import nibabel
import numpy as np
import pydicom
import pytest
from input_forms import Form, assert_same_beats, plain_scan, warning_codes
from marked_volume import header_with, marked_volume

import nrmc
from gadgets.export.mrd_images import mrd_images
from nrmc_core.errors import InputError
from nrmc_core.settings import Settings

SCAN = plain_scan()
BEAT_TIMES_S = [beat.time_s for beat in SCAN.beats]


def test_each_column_has_an_axis_and_a_sign():
    form = Form.of(SCAN)
    for each in form.readouts():
        each.trajectory = each.trajectory[:, [2, 0, 1]] * np.float32([1, -1, 1])
    assert_same_beats(form.split(trajectory_columns="slice, -read, phase")[0], SCAN)
    assert_same_beats(form.split(trajectory_columns="-slice,read,-phase", reverse_kspace=True)[0], SCAN)
    with pytest.raises(InputError, match="trajectory_columns cannot be 'read,read,slice'"):
        form.split(trajectory_columns="read,read,slice")


@pytest.mark.parametrize(("vendor", "warned"), [("SIEMENS", True), ("GE MEDICAL SYSTEMS", True), ("Image Lab", False)])
def test_a_scanners_signs_are_doubted_until_they_are_stated(vendor, warned):
    form = Form.of(SCAN)
    form.add_to_header("acquisitionSystemInformation", f"<systemVendor>{vendor}</systemVendor>")
    assert ["reverse_kspace" in each["message"] for each in form.split()[1].warnings] == [True] * warned
    assert not form.split(reverse_kspace=True)[1].warnings
    assert not form.split(trajectory_columns="read,phase,slice")[1].warnings


def test_the_tables_offset_moves_the_files_but_not_the_images_for_the_scanner(tmp_path):
    def corners(name, offset):
        form = Form.of(SCAN)
        form.add_to_header("measurementInformation", offset)
        scan = nrmc.read_scan(
            form.write(tmp_path / f"{name}.h5"), motion="none", iterations=1, scanner_corrections=False
        )
        nrmc.save(made := nrmc.reconstruct(scan), tmp_path / name, dicom=True)
        nifti = nibabel.load(tmp_path / name / "image.nii.gz").affine[:3, 3] * [-1, -1, 1]
        dicom = pydicom.dcmread(tmp_path / name / "dicom/slice_0001.dcm").ImagePositionPatient
        return np.array([nifti, dicom, next(mrd_images(made._final, header_with(), Settings())).position[:]])

    moved = corners("moved", "<relativeTablePosition><x>0</x><y>3</y><z>-40</z></relativeTablePosition>")
    np.testing.assert_allclose(moved - corners("still", ""), [[0, 3, -40], [0, 3, -40], [0, 0, 0]], atol=1e-4)


def test_the_label_goes_under_mrds_own_name_too():
    image = next(mrd_images(marked_volume(), header_with(), Settings()))
    assert image.meta["SeriesDescriptionAdditional"] == "_nrmc_translation"


def restamped(ticks_per_tick, start=0, period=2**32, triggers=False):
    form = Form.of(SCAN)
    for each in form.readouts():
        each.head["acquisition_time_stamp"] = (
            start + round(int(each.head["acquisition_time_stamp"]) * ticks_per_tick)
        ) % period
        each.head["physiology_time_stamp"][0] = (
            round(int(each.head["physiology_time_stamp"][0]) * ticks_per_tick) * triggers
        )
    return form


@pytest.mark.parametrize(
    ("tick_ms", "start", "period"),
    [(1e-3, -5_000_000, 2**32), (1e-6, 0, 2**32), (2.5, 64_000, 2**16), (1, -4000, 2**31), (2.5, -900, 34_560_000)],
)
def test_a_clock_that_wraps_gives_the_true_times(tick_ms, start, period):
    scan, journal = restamped(2.5 / tick_ms, start, period).split(tick_ms=tick_ms)
    assert_same_beats(scan, SCAN)
    assert [beat.time_s for beat in scan.beats] == pytest.approx(BEAT_TIMES_S)
    assert not journal.warnings


@pytest.mark.parametrize(
    ("ticks_per_tick", "triggers", "hint"),
    [
        (2.5, True, "perhaps 1 "),
        (2.5, False, "perhaps 1 "),
        (2500, False, "0.001"),
        (2.5e6, False, ""),
        (0.25, True, "10 "),
    ],
)
def test_an_implausible_heartbeat_is_refused(ticks_per_tick, triggers, hint):
    with pytest.raises(InputError, match=f"implausible. Set tick_ms.*{hint}"):
        restamped(ticks_per_tick, triggers=triggers).split()


def test_stamps_left_at_zero_on_the_inavs_are_passed_over():
    form = restamped(1, start=16_000_000)
    form.set("acquisition_time_stamp", 0, "inav")
    assert [beat.time_s for beat in form.split()[0].beats] == pytest.approx(BEAT_TIMES_S)


def test_slow_beats_pass_if_the_triggers_or_a_setting_vouch_for_them():
    form = restamped(2.5)
    assert not form.split(heartbeat_s=2)[1].warnings
    for each, original in zip(form.readouts(), Form.of(SCAN).readouts(), strict=True):
        each.head["physiology_time_stamp"] = original.head["physiology_time_stamp"]
    assert warning_codes(form.split()[1]) == ["heartbeat_implausible"]
