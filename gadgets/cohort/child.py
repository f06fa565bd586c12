"""The process of one scan: a pickled job comes on standard input, and its outcome leaves on standard output."""

import os
import pickle
import sys
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import replace

from gadgets.cohort.job import Job, JobStatus, Outcome, Worker
from gadgets.cohort.lock import locked
from gadgets.cohort.rerun import still_to_do
from gadgets.cohort.source import SOURCE, Source, write_source
from gadgets.export.destination import disk_is_full
from gadgets.export.folder import results_destination
from gadgets.export.results import write_results
from gadgets.series import describe
from gadgets.transports.file import open_scan
from gadgets.transports.log import log_lines, printable
from gadgets.transports.replay import reconstruct_stored
from nrmc_core.errors import InputError
from nrmc_core.runtime.journal import Journal
from nrmc_core.runtime.memory import TooLargeError

_MOST_LETTERS = 2000
"""The longest message in an outcome. The parent reads it only after the child ends, so it must fit a pipe's buffer."""


def main() -> None:
    job, worker = pickle.load(sys.stdin.buffer)
    with os.fdopen(os.dup(1), "wb") as reply:
        os.dup2(2, 1)  # What libraries print goes to the log.
        threading.Thread(target=_end_with_parent, daemon=True).start()
        outcome = _attempt(job, worker)
        if outcome.message:
            with suppress(OSError):  # The log lies on the disk that may be full.
                print(printable(f"error: {outcome.message}"), file=sys.stderr)
        pickle.dump(replace(outcome, message=outcome.message[:_MOST_LETTERS]), reply)


def _end_with_parent() -> None:
    """Exit as soon as standard input closes, which it does however the parent ends.

    An orphaned process would hold its memory, and race the next try of the same scan.
    """
    os.read(0, 1)
    os._exit(1)


def _attempt(job: Job, worker: Worker) -> Outcome:
    """Reconstruct the scan unless its results are already there, and turn any error into an outcome."""
    try:
        # A stopped batch's scan may still be running on another worker, and a lost worker may have finished.
        with locked(job.folder, wait=True):
            rest = still_to_do(job)
            return Outcome(JobStatus.DONE) if rest is None else _reconstruct(rest, worker)
    except InputError as error:
        return Outcome(JobStatus.REFUSED, str(error), too_large=isinstance(error, TooLargeError))
    except Exception as error:
        if full := disk_is_full(error):
            return Outcome(JobStatus.FAILED, f"Cannot write in {job.folder}: {full.strerror}.")
        traceback.print_exc()
        return Outcome(JobStatus.FAILED, describe(error))


def _reconstruct(job: Job, worker: Worker) -> Outcome:
    start = time.perf_counter()
    destination = results_destination(job.folder, job.overwrite, dicom=job.dicom, extras=[SOURCE])
    destination.check()
    source = Source.of(job.scan, worker.name)
    journal = Journal()
    with log_lines():
        for warning in job.warnings:
            journal.warn(**warning)
        with open_scan(job.scan, job.settings, journal) as (header, acquisitions):
            volumes = reconstruct_stored(header, acquisitions, job.settings, journal)
        with destination.publishing() as folder:
            status = write_results(folder, volumes, header, job.settings, journal, job.dicom)
            write_source(folder, replace(source, total_s=round(time.perf_counter() - start, 1)))
    return Outcome(JobStatus.FALLBACK, status.shortfall) if status.shortfall else Outcome(JobStatus.DONE)


if __name__ == "__main__":
    main()
