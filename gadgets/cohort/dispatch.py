"""Hand scans to free workers, and hand them to another if a worker is lost, broken or too small."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

from gadgets.cohort.job import Job, JobStatus, Outcome, Worker
from gadgets.cohort.pools import Pool, Running
from gadgets.series import describe
from nrmc_core.runtime.journal import logger

MOST_LOSSES = 3
"""A scan that has been lost with this many workers is taken to be the cause, and fails.

It is a judgement: one or two losses may be chance, and each further try may cost another worker.
"""
_POLL_S = 0.2
"""How often the workers are checked. It only has to be short against a reconstruction."""
_FETCH_S = 30.0
"""How long to wait for a finished task's outcome, since Dask waits for ever if its worker has just died.

It is a judgement, far longer than so small a message takes.
"""


@dataclass(eq=False)
class _Ticket:
    """A job, with what its earlier tries have shown."""

    job: Job
    losses: int = 0
    outgrown_bytes: float = 0.0
    """The memory of the largest worker that was too small for it."""
    unable: set[Worker] = field(default_factory=set)
    refusal: Outcome | None = None
    """The outcome to report if no other worker will take it."""

    def suits(self, worker: Worker) -> bool:
        return self.outgrown_bytes < worker.memory_bytes and worker not in self.unable


def dispatch(jobs: Iterable[Job], pool: Pool, patience_s: float) -> Iterator[tuple[Job, Outcome]]:
    """Yield each job with its outcome as it ends. Raises ConnectionError after `patience_s` without any worker."""
    waiting = [_Ticket(job) for job in jobs]
    running: dict[Worker, tuple[_Ticket, Running]] = {}
    while waiting or running:
        workers = pool.workers()
        for worker, (ticket, task) in list(running.items()):
            if task.done() or worker not in workers:
                del running[worker]
                if outcome := _final_outcome(ticket, task, worker):
                    yield ticket.job, outcome
                else:
                    waiting.insert(0, ticket)
        if waiting and not workers:
            _await_worker(pool, patience_s)
            continue
        # Largest first, so that a short cohort meets no needless refusal.
        for worker in sorted(workers, key=lambda each: -each.memory_bytes):
            fitting = (ticket for ticket in waiting if ticket.suits(worker))
            if worker not in running and (chosen := next(fitting, None)):
                waiting.remove(chosen)
                logger.info("%s: started on %s", chosen.job.folder.name, worker.name)
                running[worker] = chosen, pool.start(chosen.job, worker)
        if not running:  # Every worker is free, and none would take what is left.
            yield from ((ticket.job, ticket.refusal) for ticket in waiting if ticket.refusal)
            return
        time.sleep(_POLL_S)


def _final_outcome(ticket: _Ticket, task: Running, worker: Worker) -> Outcome | None:
    """Return the outcome of a task that has ended or was lost, or None if the scan should go to another worker."""
    try:
        outcome = task.result(_FETCH_S) if task.done() else None
    except TimeoutError:
        outcome = None
    except Exception as error:
        ticket.unable.add(worker)
        ticket.refusal = Outcome(JobStatus.FAILED, f"The worker {worker.name} could not run it ({describe(error)}).")
        logger.warning("%s: %s", ticket.job.folder.name, ticket.refusal.message)
        return None
    if outcome is None:
        ticket.losses += 1
        logger.warning("%s: the worker %s was lost", ticket.job.folder.name, worker.name)
        if ticket.losses >= MOST_LOSSES:
            return Outcome(JobStatus.FAILED, f"{MOST_LOSSES} workers were lost with it.")
        return None
    if outcome.too_large and not ticket.job.settings.memory_limit_gb:
        logger.info("%s: too large for %s", ticket.job.folder.name, worker.name)
        ticket.outgrown_bytes = worker.memory_bytes
        advice = " Fewer --jobs, or larger workers, give each scan more." * (worker.memory_bytes < math.inf)
        ticket.refusal = replace(outcome, message=outcome.message + advice)
        return None
    return outcome


def _await_worker(pool: Pool, patience_s: float) -> None:
    logger.info("waiting up to %g s for a worker", patience_s)
    deadline = time.monotonic() + patience_s
    while not pool.workers():
        if time.monotonic() > deadline:
            raise ConnectionError(f"The scheduler had no worker for {patience_s:g} s. Start one, and run this again.")
        time.sleep(_POLL_S)
