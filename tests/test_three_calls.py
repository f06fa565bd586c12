"""`nrmc.read_scan`, `reconstruct` and `save` against `nrmc recon`. `make test-package` runs this on a wheel too."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from importlib.metadata import version

import nibabel
import numpy as np
import pytest
from input_forms import warning_codes
from threadpoolctl import threadpool_info, threadpool_limits
from wire_peers import OPENINGS, READOUTS, REFINING, breathing_scan, joined

import nrmc
import nrmc_core
from gadgets.cli.app import main
from gadgets.mrd.scan_writer import write_scan
from gadgets.transports.stream import parameters_message
from nrmc_core import Cancelled, CancelToken, Grid, InputError, Settings

PLAIN = {"motion": "none", "iterations": 2}


def flawed(scan):
    """With a third coil that is dead, and a spike in one readout."""

    def with_dead_coil(data):
        return np.vstack([data, 0 * data[:1]])

    def block(readouts):
        return replace(readouts, data=with_dead_coil(readouts.data))

    beats = [replace(beat, imaging=block(beat.imaging), inav=block(beat.inav)) for beat in scan.beats]
    data = beats[6].imaging.data
    data[0, beats[6].imaging.lengths[0] - 2] = 100 * abs(data).max()
    return replace(scan, beats=beats, noise=with_dead_coil(scan.noise))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "SCAN.h5"
    write_scan(path, flawed(breathing_scan()))
    return path


def lasting(folder):
    """The summary, less what changes from run to run."""
    return json.loads((folder / "summary.json").read_text()) | {"stage_seconds": None, "peak_memory_bytes": None}


def test_the_version():
    assert nrmc.__version__ == version("nrmc")


@pytest.mark.parametrize("settings", [{}, PLAIN | {"reverse_kspace": True}], ids=["default", "with settings"])
def test_three_calls_write_the_folder_of_the_command_line(path, tmp_path, settings):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    result = nrmc.reconstruct(nrmc.read_scan(str(path), **settings))
    assert not nrmc.save(result, str(ours)).shortfall
    assert (
        main(["recon", str(path), "-o", str(theirs), *(f"--set={name}={value}" for name, value in settings.items())])
        == 0
    )

    assert sorted(each.name for each in ours.iterdir()) == sorted(each.name for each in theirs.iterdir())
    assert lasting(ours) == lasting(theirs)
    assert {"dead_coils", "readouts_spiked"} <= set(warning_codes(result.journal))
    for folder in (ours, theirs):
        np.testing.assert_array_equal(nibabel.load(folder / "image.nii.gz").get_fdata().T, result.image)
    assert result.grid.shape == result.result.image.shape == result.image.shape


def test_one_reading_serves_several_runs_and_each_keeps_its_own_record(path, tmp_path):
    scan, seen = nrmc.read_scan(path, bins=2), []
    first = nrmc.reconstruct(scan, preset="paper", iterations=1)
    second = nrmc.reconstruct(
        scan, **PLAIN | {"iterations": 12}, save_motion=True, progress=lambda *now: seen.append(now)
    )
    journal = second.journal
    assert (first.settings.bins, first.settings.registration, first.settings.iterations) == (2, "paper", 1)
    assert ("none solve", 0.5) in seen
    assert "not_converged" in set(warning_codes(first.journal)) - set(warning_codes(journal))
    assert "beats_per_bin" not in journal.inferred | scan.journal.inferred
    nrmc.save(second, tmp_path, dicom=True)
    assert "no_fields" not in warning_codes(journal)
    assert len(list(tmp_path.glob("dicom/*.dcm"))) == len(second.image)
    with pytest.raises(InputError, match="already holds"):
        nrmc.save(first, tmp_path)
    nrmc.save(first, tmp_path, overwrite=True)
    assert lasting(tmp_path)["motion_applied"] == "nonrigid"
    np.testing.assert_array_equal(abs(nrmc_core.reconstruct(scan, second.settings).image), second.image)


def test_blas_is_on_one_thread_from_reading_to_the_last_resampling(path, monkeypatch):
    def watched(function):
        def call(*arguments):
            counts.append({pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"})
            return function(*arguments)

        return call

    counts = []
    for module, name in (nrmc.reading, "read_beats"), (nrmc.api, "estimate_motion"), (nrmc.scans, "emit"):
        monkeypatch.setattr(module, name, watched(getattr(module, name)))
    with threadpool_limits(2, user_api="blas"):
        nrmc.reconstruct(nrmc.read_scan(path), **PLAIN)
    assert counts == [{1}] * 3


def test_a_scan_that_was_built_by_hand_is_screened_like_a_file(path, tmp_path):
    from_file = nrmc.reconstruct(nrmc.read_scan(path), **PLAIN)
    built = nrmc.reconstruct(flawed(breathing_scan()), **PLAIN)
    np.testing.assert_allclose(built.image, from_file.image, atol=1e-3 * from_file.image.max())
    others = [each for each in built.journal.warnings if each["code"] != "directions_missing"]
    assert others == from_file.journal.warnings
    assert built.journal.inferred["readouts_left_out"] == {"spikes": 1}
    assert not nrmc.save(built, tmp_path, dicom=True).shortfall
    kept = nrmc.reconstruct(flawed(breathing_scan()), **PLAIN, spiked_readouts="keep")
    assert "readouts_spiked" not in warning_codes(kept.journal)


def test_lists_and_numpys_own_types_will_do_for_grids_and_lengths(tmp_path):
    def loose(block):
        return replace(block, lengths=np.append(block.lengths, 0).astype(np.uint16))

    scan, settings = breathing_scan(), {"motion": "translation", "iterations": 1}
    grid, inav_grid = (
        Grid(np.array(scan.grid.shape), np.array(scan.grid.fov_mm)),
        Grid(list(scan.inav_grid.shape), scan.grid.fov_mm),
    )
    beats = [replace(beat, imaging=loose(beat.imaging)) for beat in scan.beats]
    result = nrmc.reconstruct(replace(scan, grid=grid, inav_grid=inav_grid, beats=beats), **settings)
    np.testing.assert_array_equal(result.image, nrmc.reconstruct(scan, **settings).image)
    assert not nrmc.save(result, tmp_path).shortfall


def test_a_notebooks_plotting_backend_costs_no_report_and_the_import_turns_on_no_warnings(path, tmp_path):
    code = (
        "import sys, warnings, nrmc, gadgets.cli.app\n"
        "assert ('default', None, Warning, None, 0) not in warnings.filters\n"
        "sys.exit(gadgets.cli.app.main())"
    )
    command = [sys.executable, "-c", code, "recon", path, "-o", tmp_path, "--motion", "none"]
    subprocess.run(command, env=os.environ | {"MPLBACKEND": "inline"}, check=True)
    assert (tmp_path / "report.html").exists()


def test_a_stream_brings_its_settings_and_its_early_end(tmp_path):
    (tmp_path / "scan.mrd").write_bytes(joined([*OPENINGS["fire"], parameters_message(PLAIN), *READOUTS[:-20]]))
    scan = nrmc.read_scan(tmp_path / "scan.mrd")
    result = nrmc.reconstruct(scan)
    assert (scan.partial, result.status.partial, result.settings) == (True, True, Settings(**PLAIN))
    assert nrmc.save(result, tmp_path).partial
    assert lasting(tmp_path)["partial"]


def test_a_fallback_shows_in_the_status(path, tmp_path, monkeypatch):
    monkeypatch.setattr("nrmc_core.motion.selection.register_guided", lambda *_: 1 / 0)
    result = nrmc.reconstruct(nrmc.read_scan(path), **REFINING)
    assert result.result.motion == "translation"
    assert "ZeroDivisionError" in result.status.nonrigid_failure == nrmc.save(result, tmp_path).shortfall


def test_mistakes_are_named(path, tmp_path):
    scan, token = nrmc.read_scan(path), CancelToken()
    token.cancel()
    wrong_unit = [
        replace(beat, imaging=replace(beat.imaging, trajectory_per_mm=9 * beat.imaging.trajectory_per_mm))
        for beat in scan.beats
    ]
    for error, message, call in [
        (InputError, "absent.h5", lambda: nrmc.read_scan(tmp_path / "absent.h5")),
        (InputError, "Did you mean bins", lambda: nrmc.read_scan(path, binz=3)),
        (InputError, "no preset", lambda: nrmc.reconstruct(scan, preset="best")),
        (InputError, "reverse_kspace.*read_scan", lambda: nrmc.reconstruct(scan, reverse_kspace=True)),
        (InputError, "tick_ms.*read_scan", lambda: nrmc.reconstruct(breathing_scan(), tick_ms=1)),
        (InputError, "cycles per mm", lambda: nrmc.reconstruct(replace(scan, beats=wrong_unit))),
        (InputError, "GB of memory", lambda: nrmc.reconstruct(scan, memory_limit_gb=0.01)),
        (InputError, "GB of memory", lambda: nrmc.read_scan(path, memory_limit_gb=0.01)),
        (TypeError, "call read_scan", lambda: nrmc.reconstruct(path)),
        (TypeError, "nrmc.reconstruct returns", lambda: nrmc.save(scan, tmp_path)),
        (Cancelled, None, lambda: nrmc.reconstruct(scan, cancel=token)),
    ]:
        with pytest.raises(error, match=message):
            call()
