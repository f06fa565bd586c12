"""A site's gradient impulse response, and a field map."""

import h5py
import nibabel
import numpy as np
import pytest
from input_forms import Form, plain_scan
from scipy.io import savemat
from scipy.spatial.transform import Rotation

import nrmc
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import InputError, Journal
from nrmc_core.sequence.response import GradientResponse

DELAYS_US = [3.0, -2.0, 1.0]
FREQUENCY_HZ = np.fft.fftfreq(1000, 5e-6)
SPECTRUM = {"frequency_hz": FREQUENCY_HZ, "response": np.exp(-2j * np.pi * np.outer(FREQUENCY_HZ, DELAYS_US) / 1e6)}
TAPS = {"time_us": np.arange(-5, 6), "response": np.equal.outer(DELAYS_US, np.arange(-5, 6)).astype(float)}


def save(path, arrays):
    if path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    elif path.suffix == ".mat":
        savemat(path, arrays)
    else:
        np.savez(path, **arrays)
    return str(path)


@pytest.mark.parametrize(("name", "arrays"), [("a.npz", SPECTRUM), ("a.mat", SPECTRUM), ("a.h5", TAPS)])
def test_a_response_from_a_file_moves_the_cones_and_the_inavs(tmp_path, name, arrays):
    form = Form.of(plain_scan())
    stated, (scan, journal) = form.split()[0], form.split(girf_file=save(tmp_path / name, arrays))
    np.testing.assert_allclose(journal.inferred["girf_delays_us"], DELAYS_US, atol=0.05)
    for kind in ("imaging", "inav"):
        found, given = (getattr(each.beats[2], kind) for each in (scan, stated))
        expected = GradientResponse.of_delays(DELAYS_US).apply(given).trajectory_per_mm
        error = np.linalg.norm(found.trajectory_per_mm - expected)
        assert error < 0.15 * np.linalg.norm(given.trajectory_per_mm - expected)


def test_a_response_also_removes_its_phase_from_a_slab_off_the_isocentre(flawed, tmp_path):
    oblique = {"delays_us": tuple(DELAYS_US), "slab_degrees": (20, -35, 50)}
    centred, moved = (flawed(**oblique, position_mm=each)[0] for each in ((0, 0, 0), (25.0, -45.0, 40.0)))
    scan, journal = Form.of(moved).split(girf_file=save(tmp_path / "a.h5", TAPS))
    assert (journal.inferred["girf_file"], journal.warnings) == ("tested and applied", [])
    np.testing.assert_allclose(scan.position_mm, moved.position_mm, atol=1e-3)
    for kind in ("imaging", "inav"):
        found, left, wanted = (getattr(each.beats[2], kind).data for each in (scan, moved, centred))
        assert np.linalg.norm(found - wanted) < 0.2 * np.linalg.norm(left - wanted)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"girf": SPECTRUM["response"]}, "named response"),
        (SPECTRUM | {"response": SPECTRUM["response"][:, :2]}, r"\[1000, 3\]"),
        (SPECTRUM | {"frequency_hz": FREQUENCY_HZ / 1000}, "Give it in Hz"),
        (SPECTRUM | {"response": 40 * SPECTRUM["response"]}, "Scale them"),
        (SPECTRUM | {"response": np.nan * SPECTRUM["response"]}, "NaN"),
        (TAPS | {"time_us": TAPS["time_us"] + 1000}, "origin of its time"),
    ],
)
def test_a_bad_response_is_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        Form.of(plain_scan()).split(girf_file=save(tmp_path / "girf.npz", arrays))


@pytest.mark.parametrize("setting", ["girf_file", "field_map_file"])
@pytest.mark.parametrize("content", [None, b"", b"neither\n" * 80])
def test_a_missing_or_unreadable_file_is_named(tmp_path, setting, content):
    path = tmp_path / ("file.npz" if setting == "girf_file" else "file.nii.gz")
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(InputError, match=f"Cannot read {setting}"):
        Form.of(plain_scan()).split(**{setting: str(path)})


def test_a_response_that_the_data_contradict_is_left_out(flawed, tmp_path):
    ringing = {"time_us": np.array([-150.0, 0, 150]), "response": np.tile([[-1], [3], [-1]], 3)}
    form = Form.of(flawed()[0])
    found, journal = form.split(girf_file=save(tmp_path / "a.npz", ringing))
    assert [each["code"] for each in journal.warnings] == ["girf_left_out"]
    np.testing.assert_array_equal(*(each.beats[30].inav.trajectory_per_mm for each in (found, form.split()[0])))


def test_fine_taps_become_few_with_the_same_gain_and_delay():
    lags_us = np.arange(-20_000, 20_001) / 10
    taps = np.exp(-abs(lags_us - np.c_[DELAYS_US]) / 4)
    response = GradientResponse.of_taps(lags_us / 1e6, taps / taps.sum(axis=1, keepdims=True))
    assert response.weights.shape[1] <= 2001
    np.testing.assert_allclose([*response.weights.sum(axis=1), *response.delays_us], [1, 1, 1, *DELAYS_US], atol=1e-3)


def test_a_field_map_in_metres_lies_where_one_in_millimetres_does(tmp_path):
    in_mm = nibabel.load(save_map(tmp_path / "mm.nii", lambda lps_mm: lps_mm @ [0.5, -0.8, 0.3]))
    in_m = nibabel.Nifti1Image(in_mm.get_fdata(), np.diag([1e-3, 1e-3, 1e-3, 1]) @ in_mm.affine)
    in_m.header.set_xyzt_units("meter", "sec")
    nibabel.save(in_m, tmp_path / "m.nii")
    starts = (Form.of(plain_scan()).messages(Journal(), field_map_file=tmp_path / name) for name in ("m.nii", "mm.nii"))
    np.testing.assert_allclose(*(next(each).field_map_hz for each in starts), atol=0.01)


def test_a_spectrum_as_matlab_7_3_stores_it(tmp_path):
    pairs = np.rec.fromarrays([SPECTRUM["response"].real.T, SPECTRUM["response"].imag.T], names="real,imag")
    with h5py.File(tmp_path / "girf.mat", "w", userblock_size=512) as file:
        file.update(frequency_hz=FREQUENCY_HZ[None], response=pairs)
    journal = Form.of(plain_scan()).split(girf_file=str(tmp_path / "girf.mat"))[1]
    np.testing.assert_allclose(journal.inferred["girf_delays_us"], DELAYS_US, atol=0.05)


def test_a_response_whose_compression_is_damaged_is_named(tmp_path):
    np.savez_compressed(path := tmp_path / "girf.npz", **SPECTRUM)
    content = path.read_bytes()
    path.write_bytes(content[:66] + b"\xff" * 40 + content[106:])
    with pytest.raises(InputError, match=r"Cannot read girf_file.*decompressing"):
        Form.of(plain_scan()).split(girf_file=str(path))


def save_map(path, frequency_hz, centre_mm=(0, 0, 0)):
    """`frequency_hz` takes LPS positions [..., 3]."""
    to_ras = nibabel.affines.from_matvec(np.diag([-6.0, 6.0, 8.0]), np.add([117, -117, -116], centre_mm))
    ras_mm = nibabel.affines.apply_affine(to_ras, np.moveaxis(np.indices((40, 40, 30)), 0, -1))
    nibabel.save(nibabel.Nifti1Image(frequency_hz(ras_mm * [-1, -1, 1]).astype(np.float32), to_ras), path)
    return str(path)


def test_a_field_map_is_placed_in_an_oblique_slab_by_patient_coordinates(tmp_path):
    form, slope, position_mm = Form.of(plain_scan()), np.array([0.5, -0.8, 0.3]), np.array([12.0, -20.0, 8.0])
    directions = Rotation.from_euler("xyz", [20, -35, 50], degrees=True).as_matrix()
    for name, vector in zip(
        ("read_dir", "phase_dir", "slice_dir", "position"), [*directions, position_mm], strict=True
    ):
        form.set(name, vector)
    path = save_map(tmp_path / "b0.nii.gz", lambda lps_mm: lps_mm @ slope)
    start = next(iter(form.messages(Journal(), field_map_file=path)))
    places_mm = np.stack(np.meshgrid(*start.grid.coarsened(4).axes_mm(), indexing="ij"), -1) @ directions[::-1]
    np.testing.assert_allclose(start.field_map_hz, (places_mm + position_mm) @ slope, atol=0.01)


def test_a_masked_field_map_is_filled_in_and_reaches_the_image(minute, tmp_path):
    write_scan(tmp_path / "scan.h5", minute)
    path = save_map(tmp_path / "b0.nii", lambda lps_mm: np.where(np.linalg.norm(lps_mm, axis=-1) < 60, 45, np.nan))
    scan = nrmc.read_scan(tmp_path / "scan.h5", field_map_file=path, scanner_corrections=False)
    assert nrmc.reconstruct(scan, motion="none").journal.inferred["off_resonance_hz"] == {"mean": 45, "spread": 0}


@pytest.mark.parametrize(
    ("value", "centre_mm", "message"), [(63.9e6, (0, 0, 0), "no plausible offsets"), (10, (0, 0, 400), "covers 0%")]
)
def test_a_field_map_in_another_unit_or_place_is_refused(tmp_path, value, centre_mm, message):
    path = save_map(tmp_path / "b0.nii", lambda lps_mm: np.full(lps_mm.shape[:3], value), centre_mm)
    with pytest.raises(InputError, match=message):
        Form.of(plain_scan()).split(field_map_file=path)


@pytest.mark.parametrize(("offset", "message"), [(252, "no orientation"), (70, "data code")])
def test_a_field_map_without_its_orientation_or_its_type_is_refused(tmp_path, offset, message):
    save_map(path := tmp_path / "b0.nii", lambda lps_mm: lps_mm[..., 0])
    content = path.read_bytes()
    path.write_bytes(content[:offset] + bytes(4) + content[offset + 4 :])
    with pytest.raises(InputError, match=message):
        Form.of(plain_scan()).split(field_map_file=str(path))
