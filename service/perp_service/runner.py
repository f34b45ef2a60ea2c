"""Threads that take jobs from the queue, and so keep all slow work off the event loop."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from perp_service import metrics
from perp_service.errors import NotFoundError
from perp_service.storage import jobs, records
from perp_service.storage.database import UNAVAILABLE, Database

_log = logging.getLogger(__name__)
THREAD_NAME = "perp-ope runner"
_POLL_SECONDS = 0.5
_LONGEST_WAIT = 3600.0


class RetryError(Exception):
    """A job has failed for a reason outside the service, and should be tried again."""


@dataclass(frozen=True)
class Lane:
    """How one kind of job is done. The wait after a failure doubles from `retry_seconds`."""

    handle: Callable[[jobs.Job], None]
    threads: int = 1
    retry_seconds: float = 1.0


class Runner:
    """Any number of runners may share a database. Each keeps renewing its claims while it lives."""

    def __init__(self, database: Database, takeover_seconds: float) -> None:
        self._database, self._takeover = database, takeover_seconds
        self._name = records.new_id("runner")
        self._closing, self._closed = threading.Event(), threading.Event()
        self._calls: dict[jobs.Kind, threading.Event] = {}
        self._running: dict[int, jobs.Job] = {}
        self._workers: list[threading.Thread] = []

    def start(self, lanes: Mapping[jobs.Kind, Lane], chores: Sequence[Callable[[], None]]) -> None:
        """Begin to take jobs, and to do each chore about once a second."""
        for kind, lane in lanes.items():
            self._calls[kind] = threading.Event()
            self._workers += [_spawn(partial(self._work, kind, lane)) for _ in range(lane.threads)]
        _spawn(partial(self._repeat, [self._keep_claims], self._takeover / 4))
        _spawn(partial(self._repeat, chores, 1.0))

    def wake(self, *kinds: jobs.Kind) -> None:
        """Look for such jobs now, and not at the next poll."""
        for kind in kinds:
            self._calls[kind].set()

    def close(self, seconds: float) -> None:
        """Take no more jobs, let those in hand finish for a while, and hand back the rest."""
        self._closing.set()
        self.wake(*self._calls)
        deadline = time.monotonic() + seconds
        for worker in self._workers:
            worker.join(max(0.0, deadline - time.monotonic()))
        self._closed.set()
        with suppress(*UNAVAILABLE):
            for job in list(self._running.values()):
                jobs.put_back(self._database, job, self._name, 0.0, attempted=False)

    def _work(self, kind: jobs.Kind, lane: Lane) -> None:
        while not self._closing.is_set():
            self._calls[kind].clear()
            if not _survive(partial(self._take_one, kind, lane)):
                self._calls[kind].wait(_POLL_SECONDS)

    def _take_one(self, kind: jobs.Kind, lane: Lane) -> bool:
        job = jobs.claim(self._database, kind, self._name, self._takeover)
        if job is None:
            return False
        self._running[threading.get_ident()] = job
        try:
            if _attempt(kind, lane, job):
                jobs.finish(self._database, job)
            else:
                wait = min(lane.retry_seconds * 2 ** min(job.attempts - 1, 30), _LONGEST_WAIT)
                jobs.put_back(self._database, job, self._name, wait, attempted=True)
        finally:
            del self._running[threading.get_ident()]
        return True

    def _keep_claims(self) -> None:
        if ids := [job.id for job in list(self._running.values())]:
            jobs.extend(self._database, ids, self._name, self._takeover)

    def _repeat(self, chores: Sequence[Callable[[], None]], seconds: float) -> None:
        while not self._closed.wait(seconds):
            for chore in chores:
                _survive(chore)


def _attempt(kind: jobs.Kind, lane: Lane, job: jobs.Job) -> bool:
    facts = {"kind": kind, "subject": job.subject, "attempt": job.attempts}
    began, done = time.perf_counter(), False
    try:
        with suppress(NotFoundError):  # Its subject has been deleted.
            lane.handle(job)
        done = True
    except UNAVAILABLE:
        raise
    except RetryError as error:
        _log.warning("job will be retried", extra=facts | {"cause": str(error)})
    except Exception:
        _log.exception("job failed and will be retried", extra=facts)
    seconds = time.perf_counter() - began
    metrics.JOB_SECONDS.labels(kind, "done" if done else "retry").observe(seconds)
    if done:
        _log.info("job done", extra=facts | {"seconds": round(seconds, 4)})
    return done


def _survive(action: Callable[[], bool | None]) -> bool:
    """No error may end a thread. A job that is left claimed falls due again by itself."""
    try:
        return bool(action())
    except UNAVAILABLE:
        _log.debug("database unavailable")
    except Exception:
        _log.exception("background work failed")
    return False


def _spawn(target: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=target, name=THREAD_NAME, daemon=True)
    thread.start()
    return thread
