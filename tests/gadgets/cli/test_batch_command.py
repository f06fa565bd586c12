"""`nrmc batch` on minute scans: on this machine, and on a real Dask scheduler."""

import csv
import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace

import nibabel
import numpy as np
import psutil
import pytest
from wire_peers import PATIENCE_S, QUICK, SCAN, image_of_file, wait_until

from gadgets.cli.app import main
from gadgets.cohort import supervise
from gadgets.cohort.job import Job, JobStatus, Outcome, Worker
from gadgets.cohort.lock import locked
from gadgets.cohort.pools import LocalPool, open_pool
from gadgets.cohort.rerun import still_to_do
from gadgets.cohort.source import read_source, write_source
from gadgets.cohort.supervise import run_job
from gadgets.mrd.scan_writer import write_scan
from nrmc_core.errors import InputError
from nrmc_core.settings import Settings

FLAGS = ["--motion", "none", "--set", "iterations=1"]
SETTINGS = Settings(motion="none", iterations=1)


def batch(output, *arguments):
    return main(["batch", "-o", str(output), *FLAGS, *map(str, arguments)])


def table(output):
    with (output / "batch.csv").open(encoding="utf-8", newline="") as file:
        return {row["folder"]: row for row in csv.DictReader(file)}


def statuses(output):
    return {name: row["status"] for name, row in table(output).items()}


def shows_scan(folder, scan):
    return np.allclose(nibabel.load(folder / "image.nii.gz").get_fdata().T, image_of_file(scan, QUICK), rtol=1e-4)


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    root = tmp_path_factory.mktemp("cohort")
    write_scan(root / "good.h5", SCAN)
    (root / "bad.h5").write_text("not a scan")
    return root, batch(root / "out", root / "bad.h5", root / "absent.h5", root / "good.h5", root / "good.h5")


@pytest.fixture
def done(first_run, tmp_path, monkeypatch):
    """A moved copy of the first run, in which no process is started."""
    shutil.copytree(first_run[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr("gadgets.cohort.pools.run_job", lambda *_: Outcome(JobStatus.FAILED, "was started"))
    return tmp_path


def test_bad_scans_do_not_stop_the_rest(first_run):
    root, status = first_run
    rows = table(root / "out")
    assert (status, statuses(root / "out")) == (2, {"bad": "refused", "absent": "refused", "good": "done"})
    assert "is not an ISMRMRD" in rows["bad"]["message"]
    assert "is not an ISMRMRD" in (root / "out/bad/log.txt").read_text()
    assert "is not a file" in rows["absent"]["message"]
    assert shows_scan(root / "out/good", root / "good.h5")
    summary = json.loads((root / "out/good/summary.json").read_text())
    assert rows["good"]["warnings"].split() == [warning["code"] for warning in summary["warnings"]] != []
    assert rows["good"]["solve_s"] == f"{summary['stage_seconds']['none solve']:.1f}"
    assert float(rows["good"]["total_s"]) > 0


def test_a_rerun_skips_what_is_done_and_keeps_all_rows(done, capsys):
    before = table(done / "out")
    assert batch(done / "out", done / "good.h5", "--device", "cpu") == 0
    assert table(done / "out") == before | {
        "good": before["good"] | {"status": "skipped", "scan": str(done / "good.h5")}
    }
    assert "good  skipped" in capsys.readouterr().out
    assert batch(done / "out", done / "bad.h5") == 1
    assert statuses(done / "out") == {"good": "skipped", "bad": "failed", "absent": "refused"}


def test_results_of_other_settings_are_neither_passed_off_nor_replaced(done):
    assert batch(done / "out", done / "good.h5", "--set", "bins=3") == 2
    assert "made with bins=4, not 3" in table(done / "out")["good"]["message"]
    assert batch(done / "out", done / "good.h5", "--set", "bins=3", "--overwrite") == 1
    assert table(done / "out")["good"]["message"] == "was started"


def test_a_scan_that_has_changed_in_place_is_noticed(done):
    record = json.loads((done / "out/good/source.json").read_text())
    (done / "out/good/source.json").write_text(json.dumps(record | {"scan": str(done / "good.h5")}))
    with (done / "good.h5").open("r+b") as file:
        file.seek(record["size_bytes"] // 2)
        file.write(b"changed")
    assert batch(done / "out", done / "good.h5") == 2
    assert "has changed" in table(done / "out")["good"]["message"]


@pytest.mark.parametrize("lack", ["fallback", "summary.json", "image.nii.gz"])
def test_results_that_fall_short_are_made_again_but_not_over_a_dicom_folder_of_the_user(done, lack):
    job = Job(done / "good.h5", done / "out/good", SETTINGS)
    assert still_to_do(job) is None
    if lack == "fallback":
        source, summary = read_source(job.folder), json.loads((job.folder / "summary.json").read_text())
        (job.folder / "summary.json").write_text(json.dumps(summary | {"failure": "MemoryError"}))
        write_source(job.folder, source)
    else:
        (job.folder / lack).unlink()
    (job.folder / "dicom").mkdir()
    assert still_to_do(job) == replace(job, overwrite=True)
    with pytest.raises(InputError, match="may not be from nrmc"):
        still_to_do(replace(job, dicom=True))


def test_a_missing_dicom_series_is_not_passed_over(done):
    assert batch(done / "out", done / "good.h5", "--dicom") == 2
    assert "no DICOM series" in table(done / "out")["good"]["message"]


@pytest.mark.parametrize("name", ["source.json", "summary.json"])
def test_results_that_cannot_be_accounted_for_are_not_replaced(done, name):
    (done / "out/good" / name).write_text('{"format_version": 99}')
    job = Job(done / "good.h5", done / "out/good", SETTINGS)
    assert still_to_do(job) == job


def test_another_scan_s_image_in_the_folder_is_not_taken_for_done(done):
    write_scan(done / "other.h5", replace(SCAN, beats=SCAN.beats[:8]))
    assert main(["recon", str(done / "other.h5"), "-o", str(done / "out/good"), "--overwrite", *FLAGS]) == 0
    job = Job(done / "good.h5", done / "out/good", SETTINGS)
    assert still_to_do(job) == job


def test_a_worker_gets_absolute_paths_since_its_working_folder_is_its_own(done, monkeypatch):
    jobs = []
    monkeypatch.chdir(done)
    monkeypatch.setattr("gadgets.cohort.pools.run_job", lambda job, _: jobs.append(job) or Outcome(JobStatus.FAILED))
    batch("other", "good.h5", "--sequence", "cones.seq", "--set", "noise_file=noise.h5")
    (job,) = jobs
    assert (job.settings.sequence_path, job.settings.noise_file) == (str(done / "cones.seq"), str(done / "noise.h5"))


def test_a_table_of_the_user_is_not_replaced(done):
    (done / "out/batch.csv").write_text("name;age\nx;1\n")
    assert batch(done / "out", done / "good.h5") == 2
    assert (done / "out/batch.csv").read_text() == "name;age\nx;1\n"


def test_ctrl_c_leaves_the_table_and_says_how_to_go_on(done, capsys, monkeypatch):
    monkeypatch.setattr(LocalPool, "workers", lambda _: signal.default_int_handler(signal.SIGINT, None))
    assert batch(done / "out", done / "good.h5", done / "bad.h5") == 1
    assert statuses(done / "out") == {"absent": "refused", "good": "skipped", "bad": "pending"}
    assert "run this again" in capsys.readouterr().err


def test_two_batches_do_not_share_a_folder(done, capsys):
    with locked(done / "out", wait=False):
        assert batch(done / "out", done / "good.h5") == 2
    assert "Another batch" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"), [(["--set", "binz=1"], "Did you mean"), (["--jobs", "2", "--scheduler", "x"], "--jobs")]
)
def test_a_bad_flag_is_one_error_and_makes_nothing(tmp_path, capsys, flags, message):
    assert batch(tmp_path / "out", "a.h5", "b.h5", *flags) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "out").exists()


def test_a_scheduler_needs_the_extra(tmp_path, capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert batch(tmp_path, "a.h5", "--scheduler", "tcp://127.0.0.1:1") == 2
    assert "[cluster]" in capsys.readouterr().err


def test_local_jobs_share_the_machine():
    workers = LocalPool(2).workers()
    assert len({worker.name for worker in workers}) == 2
    assert sum(worker.memory_bytes for worker in workers) <= psutil.virtual_memory().total


@pytest.mark.parametrize(("memory_bytes", "message"), [(0.59e9, "0.6 GB can be used"), (2e7, "outgrew")])
def test_a_scan_is_held_to_the_memory_of_its_worker(first_run, tmp_path, memory_bytes, message):
    outcome = run_job(Job(first_run[0] / "good.h5", tmp_path, SETTINGS), Worker("small", 1, memory_bytes))
    assert outcome.too_large
    assert message in outcome.message
    assert {path.name for path in tmp_path.iterdir()} - {".lock"} == {"log.txt"}


def test_a_crash_is_only_that_scan_s_failure(first_run, tmp_path):
    job = Job(first_run[0] / "good.h5", tmp_path, SETTINGS)
    pool = LocalPool(1)
    running = pool.start(job, pool.workers()[0])
    wait_until(lambda: scan_processes(os.getpid()))[0].kill()
    assert running.result().status is JobStatus.FAILED
    assert "Killed" in running.result().message


def test_so_is_a_crash_before_the_job_is_handed_over(tmp_path, monkeypatch):
    def start_and_kill(*arguments, start=supervise._start_child):
        (child := start(*arguments)).kill()
        child.wait()
        return child

    monkeypatch.setattr(supervise, "_start_child", start_and_kill)
    (tmp_path / "scan.h5").touch()
    outcome = run_job(Job(tmp_path / "scan.h5", tmp_path, SETTINGS), LocalPool(1).workers()[0])
    assert (outcome.status, "Killed" in outcome.message) == (JobStatus.FAILED, True)


def scan_processes(parent):
    return [child for child in psutil.Process(parent).children() if "gadgets.cohort.child" in child.cmdline()]


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler on loopback, its process, and those of its two workers."""
    with ExitStack() as stack:

        def start(role, *flags):
            local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *local, "--scheduler-file", "dask.json"]
            process = stack.enter_context(subprocess.Popen([*command, *flags], cwd=tmp_path))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        workers = [start("worker", "--no-nanny", "--nthreads", "1", "--memory-limit", "2GB") for _ in range(2)]
        with open_pool(wait_until(lambda: address_in(tmp_path / "dask.json")), 1) as pool:
            wait_until(lambda: len(pool.workers()) == 2)
            yield pool, scheduler, workers


def address_in(path):
    text = path.read_text() if path.exists() else ""
    return text.rstrip().endswith("}") and json.loads(text)["address"]


def test_a_dask_worker_that_is_killed_mid_job_costs_no_scan(cluster, tmp_path):
    pool, scheduler, workers = cluster
    assert [(worker.threads, worker.memory_bytes) for worker in pool.workers()] == [(1, 2e9)] * 2
    scans = [tmp_path / "a.h5", tmp_path / "b.h5"]
    write_scan(scans[0], SCAN)
    write_scan(scans[1], replace(SCAN, beats=SCAN.beats[:8]))
    address = address_in(tmp_path / "dask.json")
    command = [sys.executable, "-m", "gadgets.cli", "batch", *scans, "-o", "out", "--scheduler", address, *FLAGS]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as client:
        try:
            (orphan,) = wait_until(lambda: scan_processes(workers[0].pid))
            workers[0].kill()
            log = client.communicate(timeout=PATIENCE_S)[1]
        finally:
            client.kill()

    assert client.returncode == 0, log
    assert log.count("was lost") == 1
    assert not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE
    (survivor,) = pool.workers()
    assert [(row["status"], row["worker"]) for row in table(tmp_path / "out").values()] == [("done", survivor.name)] * 2
    for scan in scans:
        assert shows_scan(tmp_path / "out" / scan.stem, scan)
    assert json.loads((tmp_path / "out/a/summary.json").read_text())["settings"]["memory_limit_gb"] == 2

    scheduler.kill()
    with pytest.raises(ConnectionError, match="scheduler has gone"):
        wait_until(lambda: pool.workers() is None)
