"""Run a scan in a process of its own, so that a crash costs only that scan, and its memory is given back."""

import math
import os
import pickle
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import psutil

from gadgets.cohort.job import Job, JobStatus, Outcome, Worker

LOG = "log.txt"
_POLL_S = 0.2
"""How often the child's memory is measured. It is a judgement: a child can overshoot by what it takes in this time."""

_worker_locks: dict[str, threading.Lock] = {}
"""One lock for each worker. Batches that share a cluster know nothing of each other, so they take turns here."""


def run_job(job: Job, worker: Worker) -> Outcome:
    """Reconstruct a scan in a child process with the worker's threads, and return its outcome.

    Unless `memory_limit_gb` is set, the child is stopped if it outgrows the worker's memory. Raises OSError for what
    may be the worker's fault and not the scan's, such as a missing shared disk or library.
    """
    limit_bytes = math.inf if job.settings.memory_limit_gb else worker.memory_bytes
    if limit_bytes < math.inf:
        job = replace(job, settings=replace(job.settings, memory_limit_gb=limit_bytes / 1e9))
    job.scan.stat()
    job.folder.mkdir(exist_ok=True)  # Without parents, which would hide that the disk is not shared.
    with _worker_locks.setdefault(worker.name, threading.Lock()), _start_child(job.folder / LOG, worker) as child:
        assert child.stdin and child.stdout
        with suppress(BrokenPipeError):  # It has died already, and its status will say how.
            pickle.dump((job, worker), child.stdin)
        if not _ends_within(child, limit_bytes):
            child.kill()
            message = f"It outgrew the worker's {limit_bytes / 1e9:.1f} GB of memory, and was stopped."
            return Outcome(JobStatus.REFUSED, message, too_large=True)
        reply = child.stdout.read()
    if reply:
        return pickle.loads(reply)
    if child.returncode >= 0:
        raise ChildProcessError(f"its process ended with status {child.returncode}; see {LOG}")
    cause = signal.strsignal(-child.returncode)
    return Outcome(JobStatus.FAILED, f"Its process ended early ({cause}); memory may have run out. See {LOG}.")


def _start_child(log_path: Path, worker: Worker) -> "subprocess.Popen[bytes]":
    with log_path.open("ab") as log:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "gadgets.cohort.child"],
            bufsize=0,  # Or closing its input would fail on what a dead child had not taken.
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            env=os.environ | {"NRMC_THREADS": str(worker.threads), "MPLBACKEND": "agg"},
            # A signal to the worker's group would otherwise look like the scan's own failure, and not be retried.
            start_new_session=True,
        )


def _ends_within(child: "subprocess.Popen[bytes]", limit_bytes: float) -> bool:
    """Wait for the child and return True, or return False as soon as its memory passes `limit_bytes`.

    Dask watches only the worker's own memory, and not that of its children.
    """
    while True:
        with suppress(subprocess.TimeoutExpired):
            child.wait(_POLL_S)
            return True
        with suppress(psutil.Error):
            if psutil.Process(child.pid).memory_info().rss > limit_bytes:
                return False
