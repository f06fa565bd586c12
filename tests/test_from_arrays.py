"""`nrmc.scan_from_arrays`, against the file that holds the same scan."""

import nibabel
import numpy as np
import pytest
from input_forms import warning_codes
from references import direct_dft, relative_error
from wire_peers import REFINING, breathing_scan

import nrmc
from gadgets.mrd.scan_writer import write_scan
from nrmc_core import InputError


def sigpy_arrays(scan, role):
    """The k-space, the coordinates in cycles per field of view, and the times of all readouts of one role."""
    blocks = [getattr(beat, role) for beat in scan.beats]
    samples = blocks[0].lengths[0]
    kspace = np.concatenate([block.data.reshape(len(block.data), -1, samples) for block in blocks], axis=1)
    coordinates = np.concatenate([block.trajectory_per_mm.reshape(-1, samples, 3) for block in blocks])
    times_s = [beat.time_s + block.start_times_s.astype(float) for beat, block in zip(scan.beats, blocks, strict=True)]
    return kspace, coordinates * scan.grid.fov_mm, 5000 + np.concatenate(times_s)


def as_in_bart(kspace, coordinates, times_s):
    """Its files have 16 dimensions, and its trajectories are complex."""
    arrays = kspace.T[None], coordinates[..., ::-1].T.astype(np.complex64)
    return *(each.reshape(each.shape + (1,) * (16 - each.ndim)) for each in arrays), times_s


@pytest.fixture(scope="module")
def from_file(tmp_path_factory):
    write_scan(path := tmp_path_factory.mktemp("scan") / "scan.h5", breathing_scan())
    return nrmc.read_scan(path)


@pytest.fixture(scope="module")
def expected(from_file):
    return nrmc.reconstruct(from_file, **REFINING)


def arguments(scan, layout="sigpy"):
    imaging, inav, order = sigpy_arrays(scan, "imaging"), sigpy_arrays(scan, "inav"), slice(None)
    if layout == "bart":
        imaging, inav, order = as_in_bart(*imaging), as_in_bart(*inav), slice(None, None, -1)
    return dict(zip(("kspace", "coordinates", "times_s"), imaging, strict=True)) | {
        "layout": layout, "units": "cycles_per_fov", "shape": scan.grid.shape[order], "fov_mm": scan.grid.fov_mm[order],
        "dwell_s": float(np.diff(scan.beats[0].imaging.sample_times_s)[0]), "noise": scan.noise,
        "inav": inav, "inav_shape": scan.inav_grid.shape[order], "directions": np.eye(3),
    }  # fmt: skip


@pytest.mark.parametrize("layout", ["sigpy", "bart"])
def test_each_layout_gives_the_image_of_the_file(from_file, expected, tmp_path, layout):
    scan = nrmc.scan_from_arrays(**arguments(from_file, layout), **REFINING)
    assert (scan.grid, scan.inav_grid, len(scan.beats)) == (from_file.grid, from_file.inav_grid, 12)
    result = nrmc.reconstruct(scan)
    assert relative_error(result.image, expected.image) < 1e-3
    assert (result.result.motion, warning_codes(result.journal)) == ("nonrigid", warning_codes(expected.journal))
    assert not nrmc.save(result, tmp_path).shortfall


def test_the_image_lies_where_the_directions_say_and_is_marked_without_them(from_file, tmp_path):
    given, sagittal = arguments(from_file) | {"motion": "none"}, [[0, 0, 1], [0, -1, 0], [1, 0, 0]]
    placed = nrmc.reconstruct(nrmc.scan_from_arrays(**given | {"directions": sagittal, "position_mm": (5, 6, 7)}))
    assert not nrmc.save(placed, tmp_path).check_orientation
    affine = np.diag([-1, -1, 1, 1]) @ nibabel.load(tmp_path / "image.nii.gz").affine
    np.testing.assert_allclose(affine[:3, :3].T / placed.grid.voxel_mm[::-1, None], sagittal, atol=1e-5)
    np.testing.assert_allclose(affine @ [*np.array(placed.grid.shape[::-1]) // 2, 1], (5, 6, 7, 1), atol=1e-3)
    for unplaced in nrmc.scan_from_arrays(**given | {"directions": None}), breathing_scan():
        assert nrmc.estimate(unplaced, motion="none").status.check_orientation
    with pytest.raises(InputError, match="three orthonormal rows"):
        nrmc.scan_from_arrays(**given | {"directions": np.ones((3, 3))})


@pytest.mark.parametrize("layout", ["sigpy", "bart"])
def test_a_continuous_2d_scan_shows_a_point_where_it_lies(layout):
    shape, image, angles = (16, 24), np.zeros((16, 24)), np.arange(60) * np.pi * (np.sqrt(5) - 1) / 2
    image[5, 15] = 1
    spokes = np.einsum("r,as->sra", np.linspace(-0.5, 0.5, 48), [np.sin(angles), np.cos(angles)])
    arrays = direct_dft(image[None], spokes.reshape(-1, 2)).reshape(1, 60, 48), spokes * shape, 0.005 * np.arange(60)
    if layout == "bart":  # Its 2D trajectories have a third row of zeros.
        arrays, shape = as_in_bart(arrays[0], np.pad(arrays[1], [(0, 0), (0, 0), (1, 0)]), arrays[2]), shape[::-1]
    grid = {"shape": shape, "fov_mm": np.multiply(shape, 4)}
    scan = nrmc.scan_from_arrays(*arrays, layout=layout, units="cycles_per_fov", **grid, spiked_readouts="keep")
    found = nrmc.reconstruct(scan, motion="none", scanner_corrections=False, iterations=3).image
    assert (scan.continuous, found.shape) == (True, (1, 16, 24))
    assert np.unravel_index(found.argmax(), found.shape) == (0, 5, 15)


def test_arrays_are_screened_like_a_file_and_left_as_they_were(from_file):
    given = arguments(from_file)
    given["kspace"][0, 50, -2], given["kspace"][1, 20, 3] = 100 * abs(given["kspace"]).max(), np.nan
    before = given["kspace"].copy()
    scan = nrmc.scan_from_arrays(**given)
    assert sum(scan.journal.inferred["readouts_left_out"].values()) == 2
    np.testing.assert_array_equal(given["kspace"], before)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("layout", lambda _: "mirt", "give one of sigpy, bart"),
        ("layout", lambda _: "bart", r"does not fit the layout bart.*Give \[1, sample, readout, coil\]"),
        ("units", lambda _: "auto", "units cannot be 'auto'"),
        ("units", lambda _: "normalised", "trajectory"),
        ("kspace", lambda given: given.swapaxes(1, 2), r"k-space is \(2, \d+, 96\)"),
        ("kspace", abs, "is real"),
        ("kspace", lambda given: [given[0], given[1, :5]], "one length along each axis"),
        ("coordinates", lambda given: given[..., :1], "2 or 3 axes"),
        ("coordinates", lambda given: given * 1j, "must be real"),
        ("times_s", lambda given: given[1:], r"its times \(95,\)"),
        ("times_s", lambda given: given * np.nan, "times finite"),
        ("times_s", lambda given: given * 1e4, "in seconds"),
        ("resonance_hz", lambda _: 127.7, "Give it in Hz"),
        ("dwell_s", lambda _: 4, "in seconds"),
        ("shape", lambda given: given[1:], "as many lengths"),
        ("shape", lambda _: (8, 14, 14.5), "whole numbers"),
        ("fov_mm", lambda _: (0, 1, 1), "all positive"),
        ("noise", lambda given: given.T, r"noise must be \[2 coils, sample\]"),
        ("inav", lambda given: (given[0][:1], *given[1:]), "coils"),
        ("inav_shape", lambda _: None, "together with inav_shape"),
    ],
)
def test_arrays_that_do_not_fit_are_refused_with_the_reason(from_file, name, change, message):
    given = arguments(from_file)
    with pytest.raises(InputError, match=message):
        nrmc.scan_from_arrays(**given | {name: change(given.get(name))})


def test_times_in_milliseconds_or_as_counts_are_refused(from_file):
    given = arguments(from_file) | {"inav": None, "inav_shape": None}
    for times in 1000 * given["times_s"], np.arange(len(given["times_s"])):
        with pytest.raises(InputError, match="not milliseconds or counts"):
            nrmc.scan_from_arrays(**given | {"times_s": times})
