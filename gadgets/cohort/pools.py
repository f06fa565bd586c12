"""Where scans run: on this machine, or on the workers of a Dask scheduler."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol

from gadgets.cohort.job import Job, Outcome, Worker
from gadgets.cohort.supervise import run_job
from nrmc_core.errors import InputError
from nrmc_core.runtime.machine import usable_memory_bytes
from nrmc_core.runtime.threads import thread_count

if TYPE_CHECKING:
    from distributed import Client


class Running(Protocol):
    """A scan that has been started: the part of a future that Python's and Dask's have in common."""

    def done(self) -> bool: ...
    def result(self, timeout: float | None = None) -> Outcome: ...


class Pool(Protocol):
    def workers(self) -> list[Worker]:
        """Return the workers that are there now. Raises ConnectionError if that cannot be known."""

    def start(self, job: Job, worker: Worker) -> Running: ...


class LocalPool:
    """This machine, with its threads and memory divided equally among `shares` workers."""

    def __init__(self, shares: int) -> None:
        threads = max(thread_count() // shares, 1)
        memory_bytes = usable_memory_bytes() / shares if shares > 1 else math.inf
        self._workers = [Worker(f"local-{number + 1}", threads, memory_bytes) for number in range(shares)]

    def workers(self) -> list[Worker]:
        return self._workers

    def start(self, job: Job, worker: Worker) -> Running:
        future: Future[Outcome] = Future()

        def work() -> None:
            try:
                future.set_result(run_job(job, worker))
            except Exception as error:
                future.set_exception(error)

        # An executor's threads would keep an interrupted batch alive until their scans end.
        threading.Thread(target=work, daemon=True).start()
        return future


class DaskPool:
    def __init__(self, client: "Client") -> None:
        self._client = client

    def workers(self) -> list[Worker]:
        # `scheduler_info` would answer from its cache once the scheduler has gone.
        try:
            if self._client.status != "running":
                raise ConnectionError
            found = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
        except OSError:
            raise ConnectionError("The Dask scheduler has gone. Run the same command again to go on.") from None
        return [Worker(name, each["nthreads"], each["memory_limit"] or math.inf) for name, each in found.items()]

    def start(self, job: Job, worker: Worker) -> Running:
        """Submit the job to this worker. Keep the future, since the scheduler forgets the task once that is dropped."""
        return self._client.submit(run_job, job, worker, workers=[worker.name], pure=False)


@contextmanager
def open_pool(scheduler: str | None, shares: int) -> Iterator[Pool]:
    """Give the pool of the Dask `scheduler` at this address or, if it is None, this machine in so many `shares`."""
    if scheduler is None:
        yield LocalPool(shares)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. In a clone of nrmc, run: pip install '.[cluster]'") from None
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from None
    with client:
        yield DaskPool(client)
