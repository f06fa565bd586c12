from dataclasses import replace

import numpy as np
import pytest
from input_forms import Form, assert_same_beats, warning_codes

import nrmc
from nrmc_core.data.scan import Grid, Heartbeat, Readouts, Scan
from nrmc_core.errors import InputError

GRID = Grid((12, 20, 20), (96.0, 200.0, 200.0))
SPOKES, SAMPLES = 32, 40
BLOB_MM = np.array([24.0, -30.0, 40.0])


def stack_of_stars(grid=GRID, partitions_outermost=False):
    angles = np.pi * np.arange(SPOKES) / SPOKES
    radii = (np.arange(SAMPLES) / SAMPLES - 0.5) / grid.voxel_mm[1]
    k = np.zeros((SPOKES, grid.shape[0], SAMPLES, 3), np.float32)
    k[..., 0] = ((np.arange(grid.shape[0]) - grid.shape[0] // 2) / grid.fov_mm[0])[:, None]
    k[..., 1], k[..., 2] = (np.outer(wave(angles), radii)[:, None] for wave in (np.sin, np.cos))
    blocks = [each.reshape(-1, 3) for each in k.swapaxes(0, 1)] if partitions_outermost else [k.reshape(-1, 3)]

    def readouts(k):
        data = np.exp(-2j * np.pi * k @ BLOB_MM - 3000 * (k**2).sum(1)) * [[1], [0.5j]]
        return Readouts(data.astype(np.complex64), k, np.full(len(k) // SAMPLES, SAMPLES))

    return Scan(grid, [Heartbeat(number, readouts(each)) for number, each in enumerate(blocks)])


def with_kz_in(counter, scan, third=None):
    form = Form.of(scan)
    for each in form.readouts():
        each.head["idx"][counter] = round(each.trajectory[0, 2] * scan.grid.shape[0]) + scan.grid.shape[0] // 2
        plane = each.trajectory[:, :2]
        each.trajectory = plane if third is None else np.c_[plane, third * np.hypot(*plane.T)].astype(np.float32)
    return form


@pytest.mark.parametrize("partitions_outermost", [False, True])
@pytest.mark.parametrize("third", [None, 0, 1, 7], ids=["two columns", "zeros", "the radius", "a weight"])
def test_kz_comes_from_the_partition_counter(partitions_outermost, third):
    scan = stack_of_stars(partitions_outermost=partitions_outermost)
    found, journal = with_kz_in("kspace_encode_step_2", scan, third).split(motion="none")
    assert_same_beats(found, scan)
    assert (journal.inferred["kz_from"], journal.warnings) == ("kspace_encode_step_2", [])


def test_a_stack_gives_its_object_in_place_and_is_not_doubted(tmp_path):
    path = with_kz_in("kspace_encode_step_2", stack_of_stars()).write(tmp_path / "stack.h5")
    made = nrmc.reconstruct(nrmc.read_scan(path, motion="none", scanner_corrections=False))
    peak = np.array(np.unravel_index(made.image.argmax(), GRID.shape))
    assert (peak - np.array(GRID.shape) // 2) * GRID.voxel_mm == pytest.approx(BLOB_MM)
    assert made.journal.inferred["unexplained"]["all"] < 0.1


@pytest.mark.parametrize("counter", ["slice", "segment"])
def test_another_counter_must_be_named(counter):
    form = with_kz_in(counter, scan := stack_of_stars())
    with pytest.raises(InputError, match="kz_from="):
        form.split(motion="none")
    assert_same_beats(form.split(motion="none", kz_from=counter)[0], scan)


def test_the_centre_of_a_partial_stack_is_the_headers_or_is_doubted():
    scan = stack_of_stars(partitions_outermost=True)
    form = with_kz_in("kspace_encode_step_2", scan)
    del form.imaging[:3], form.inav[:3]
    for each in form.readouts():
        each.head["idx"]["kspace_encode_step_2"] -= 3
    assert warning_codes(form.split(motion="none")[1]) == ["partitions_misfit"]
    assert_same_beats(form.split(motion="none", centre_partition=3)[0], replace(scan, beats=scan.beats[3:]))
    siemens = with_kz_in("kspace_encode_step_2", replace(scan, beats=scan.beats[3:]))
    for each in siemens.readouts():
        each.head["idx"]["kspace_encode_step_2"] -= 3
        each.head["idx"]["user"][6] = 3
    limit = b"<kspace_encoding_step_2><maximum>8</maximum><center>3</center></kspace_encoding_step_2>"
    unset = b"<encodingLimits>%b</encodingLimits>" % limit.replace(b"3", b"0")
    siemens.xml = siemens.xml.replace(b"<encodingLimits />", unset)
    assert warning_codes(siemens.split(motion="none")[1]) == ["partitions_misfit"]
    siemens.add_to_header("acquisitionSystemInformation", "<systemVendor>SIEMENS</systemVendor>")
    assert warning_codes(siemens.split(motion="none")[1]) == ["signs_unchecked"]
    form.xml = form.xml.replace(b"<encodingLimits />", b"<encodingLimits>%b</encodingLimits>" % limit)
    assert_same_beats(form.split(motion="none")[0], replace(scan, beats=scan.beats[3:]))


@pytest.mark.parametrize("third", ["a weight that varies widely", "the counter", "the centred counter"])
def test_other_third_columns_of_a_stack(third):
    form = with_kz_in("kspace_encode_step_2", scan := stack_of_stars(), 1)
    for number, each in enumerate(form.readouts()):
        partition = int(each.head["idx"]["kspace_encode_step_2"]) - 6 * ("centred" in third)
        each.trajectory[:, 2] = partition if "counter" in third else each.trajectory[:, 2] * (1 + number % 7)
    assert_same_beats(form.split(motion="none")[0], scan)


def test_a_third_column_that_is_never_negative_in_a_stack_must_be_explained():
    form = with_kz_in("kspace_encode_step_2", scan := stack_of_stars(), 1)
    for number, each in enumerate(form.readouts()):
        each.trajectory[:, 2] = 0.1 * (1 + number % 5)
    with pytest.raises(InputError, match=r"never negative.*kz_from=kspace_encode_step_2"):
        form.split(motion="none")
    assert_same_beats(form.split(motion="none", kz_from="kspace_encode_step_2")[0], scan)


def test_one_table_of_spokes_serves_every_partition(tmp_path):
    form = with_kz_in("kspace_encode_step_2", scan := stack_of_stars())
    np.save(tmp_path / "spokes.npy", [each.trajectory for each in form.readouts()[:: GRID.shape[0]]])
    for number, each in enumerate(form.readouts()):
        each.head["idx"]["kspace_encode_step_1"], each.trajectory = number // GRID.shape[0], each.trajectory[:, :0]
    found, _ = form.split(motion="none", trajectory_file=tmp_path / "spokes.npy", trajectory_match="counters")
    assert_same_beats(found, scan)


@pytest.mark.parametrize("third", [None, 0, 3])
@pytest.mark.parametrize(("encoded", "recon"), [(2, 1), (2, 2), (16, 1), (0, 0)])
def test_a_2d_scan_under_an_odd_header_gives_one_slice(encoded, recon, third):
    scan = stack_of_stars(Grid((1, 20, 20), (8.0, 200.0, 200.0)))
    form = with_kz_in("kspace_encode_step_2", scan, third)
    form.resize("matrixSize", (20, 20, encoded))
    form.resize("matrixSize", (20, 20, recon), 1)
    form.resize("fieldOfView_mm", (200, 200, 8 * max(recon, 1)), 1)
    found, journal = form.split(motion="none")
    assert_same_beats(found, scan)
    assert not journal.warnings


@pytest.mark.parametrize("start", [0.02, 1.5], ids=["from the equator", "from the pole"])
def test_cones_that_stay_above_the_equator_for_long_keep_their_kz(start):
    grid = Grid(GRID.shape, (72.0, 140.0, 140.0))
    latitudes = np.linspace(start, 1.52 - start, 200)[:, None, None]
    latitudes[150:] *= -1
    turns, radii = np.pi * np.arange(6)[:, None] / 3, np.linspace(0, 0.5, 20)
    parts = np.sin(latitudes) + 0 * turns, np.cos(latitudes) * np.sin(turns), np.cos(latitudes) * np.cos(turns)
    k = (np.stack([part * radii for part in parts], -1) / grid.voxel_mm).astype(np.float32).reshape(200, -1, 3)
    scan = Scan(grid, [Heartbeat(n, Readouts(np.ones((1, 120), np.complex64), k[n], [20] * 6)) for n in range(200)])
    form = Form.of(scan)
    for number, each in enumerate(form.readouts()):
        each.head["idx"]["kspace_encode_step_2"] = number % 6
    assert_same_beats(form.split(motion="none")[0], scan)
