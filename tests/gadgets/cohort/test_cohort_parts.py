"""Folder names, the table and the dispatch of `nrmc batch`, without a reconstruction."""

import csv
import errno
from concurrent.futures import Future
from pathlib import Path

import pytest

from gadgets.cohort.dispatch import MOST_LOSSES, dispatch
from gadgets.cohort.folders import assign_folders
from gadgets.cohort.job import Job, JobStatus, Outcome, Worker
from gadgets.cohort.lock import locked
from gadgets.cohort.source import Source, write_source
from gadgets.cohort.table import row_for, table_lines, write_table
from nrmc_core.errors import InputError
from nrmc_core.settings import Settings


def names(output, *scans):
    return [folder.name for folder in assign_folders([Path(scan) for scan in scans], output).values()]


def test_folders_take_the_shortest_name_that_tells_scans_apart(tmp_path):
    assert names(tmp_path, "/d/one/raw.h5", "/d/two/RAW.h5", "/d/x.h5") == ["one_raw", "two_RAW", "x"]


def test_no_name_leaves_the_output_or_is_shared(tmp_path):
    scans = ["/a.h5", "/a.mrd", "/...h5", "/batch.csv.h5", "/d/$(x)\n.h5", "/d/__x__.h5", "/" + "\U00020000" * 200]
    folders = assign_folders([Path(scan) for scan in scans], tmp_path).values()
    (tmp_path / "batch.csv").touch()
    for folder in folders:
        folder.mkdir()
    assert len(list(tmp_path.iterdir())) == len(scans) + 1
    assert all(folder.name.isprintable() and folder.name[0] not in ".-" for folder in folders)


def test_a_scan_keeps_its_folder_and_a_namesake_gets_another(tmp_path):
    first, second = tmp_path / "one/raw.h5", tmp_path / "two/raw.h5"
    for scan in (first, second):
        scan.parent.mkdir()
        scan.write_text(scan.parent.name)
    (tmp_path / "out/raw").mkdir(parents=True)
    (tmp_path / "out/raw/summary.json").touch()
    write_source(tmp_path / "out/raw", Source.of(first, "local-1"))
    assert names(tmp_path / "out", second) == ["two_raw"]
    assert names(tmp_path / "out", second, first) == ["two_raw", "raw"]
    (tmp_path / "out/raw").rename(tmp_path / "out/one_raw")
    (tmp_path / "moved").mkdir()
    assert names(tmp_path / "out", first.parent.rename(tmp_path / "moved/one") / "raw.h5") == ["one_raw"]


def test_text_stays_text_in_the_table(tmp_path):
    row = row_for(Path("/a\udcff,b.h5"), tmp_path / "a", Outcome(JobStatus.REFUSED, '=HYPERLINK("x")\n\x1b[2J'))
    write_table(tmp_path, [row])
    with (tmp_path / "batch.csv").open(encoding="utf-8", newline="") as file:
        (cells,) = csv.DictReader(file)
    assert (cells["scan"], cells["message"]) == (r"/a\udcff,b.h5", r"""'=HYPERLINK("x")\n\x1b[2J""")
    assert all(line.isprintable() for line in table_lines([row]))


def test_a_scan_whose_results_are_not_here_is_not_done(tmp_path):
    assert row_for(Path("/a.h5"), tmp_path, Outcome(JobStatus.DONE)).status is JobStatus.FAILED


class ScriptedPool:
    """A scan's name is the gigabytes that it needs, `fatal` if it kills its worker, or `error` if any worker raises."""

    def __init__(self, *gigabytes, **faults):
        self.faults = faults
        self.present = [Worker(f"w{number}", 1, size * 1e9) for number, size in enumerate(gigabytes)]
        self.started = []

    def workers(self):
        return list(self.present)

    def start(self, job, worker):
        self.started.append((job.scan.name, worker.memory_bytes / 1e9))
        future = Future()
        if job.scan.name == "fatal":
            self.present.remove(worker)
        elif worker.name in self.faults:
            future.set_exception(self.faults[worker.name])
        elif job.scan.name == "error":
            future.set_exception(FileNotFoundError("no shared disk"))
        elif float(job.scan.name) * 1e9 > worker.memory_bytes:
            future.set_result(Outcome(JobStatus.REFUSED, f"over {worker.memory_bytes / 1e9:g}", too_large=True))
        else:
            future.set_result(Outcome(JobStatus.DONE))
        return future


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr("gadgets.cohort.dispatch._POLL_S", 0)

    def run(pool, *scans, **settings):
        jobs = [Job(Path(scan), Path(scan), Settings(**settings)) for scan in scans]
        return {job.scan.name: outcome for job, outcome in dispatch(jobs, pool, patience_s=0)}

    return run


def test_a_scan_that_is_too_large_moves_to_a_larger_worker_or_is_refused(run):
    pool = ScriptedPool(2, 8)
    outcomes = run(pool, "1", "6", "9")
    assert [outcomes[scan].status for scan in "169"] == [JobStatus.DONE, JobStatus.DONE, JobStatus.REFUSED]
    assert outcomes["9"].message.startswith("over 8")
    assert [size for scan, size in pool.started if scan == "6"] == [2, 8]


def test_a_limit_of_the_user_is_final(run):
    pool = ScriptedPool(2, 4)
    assert run(pool, "1", "3", memory_limit_gb=2)["3"].status is JobStatus.REFUSED
    assert len(pool.started) == 2


def test_a_scan_that_kills_its_workers_is_given_up_and_the_rest_go_on(run):
    pool = ScriptedPool(*[4] * (MOST_LOSSES + 1))
    outcomes = run(pool, "fatal", "error", "1")
    assert [outcomes[scan].status for scan in ("fatal", "error", "1")] == [
        JobStatus.FAILED,
        JobStatus.FAILED,
        JobStatus.DONE,
    ]
    assert "no shared disk" in outcomes["error"].message
    assert len(pool.present) == 1


def test_a_broken_worker_fails_no_scan(run):
    outcomes = run(ScriptedPool(4, 4, w0=FileNotFoundError("no shared disk")), "1", "2", "3")
    assert [outcome.status for outcome in outcomes.values()] == [JobStatus.DONE] * 3


def test_an_outcome_that_cannot_be_fetched_counts_as_a_lost_worker(run):
    assert "were lost" in run(ScriptedPool(4, w0=TimeoutError()), "1")["1"].message


def test_a_scheduler_without_workers_is_not_waited_for_without_end(run):
    with pytest.raises(ConnectionError, match="no worker"):
        run(ScriptedPool(4), "fatal", "1")


def test_a_folder_is_locked_until_its_holder_is_done(tmp_path):
    with locked(tmp_path, wait=False), pytest.raises(InputError, match="Another batch"), locked(tmp_path, wait=False):
        pass
    with locked(tmp_path, wait=False):
        assert (tmp_path / ".lock").exists()


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EIO])
def test_a_file_system_without_locks_does_not_stop_a_batch(tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "no locks here")

    monkeypatch.setattr("fcntl.flock", refuse)
    with locked(tmp_path, wait=True), locked(tmp_path, wait=False):
        assert tmp_path.is_dir()
