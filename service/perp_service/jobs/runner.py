"""Threads that take jobs from the queue, so that slow ones cannot keep quick ones waiting."""

import logging
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from perp_service import metrics, problems
from perp_service.storage import jobs, records
from perp_service.storage.database import UNAVAILABLE, Database

_log = logging.getLogger(__name__)
_POLL_SECONDS = 0.5
_LONGEST_WAIT = 3600.0
_PASSING_WAIT = 2.0
_QUICK_SECONDS = 1.0
_MOST_CRASHES = 8
_GIVEN_UP = (
    f"The server was killed {_MOST_CRASHES} times during this work, which has been given up in "
    "case it is the cause. Keep PERP_OPE_MAX_JOB_BYTES well below the machine's memory."
)

Watch = Callable[[float], None]
"""Is told how long a job has run, and raises if it should go no further."""


class RetryError(Exception):
    """A job has failed for a reason outside the service. Try again, no sooner than `seconds`."""

    def __init__(self, cause: str, seconds: float = 0.0) -> None:
        super().__init__(cause)
        self.seconds = seconds


class _GiveWayError(Exception):
    """A job that may be quicker is waiting."""


class _CancelledError(Exception):
    """The job is no longer in the queue, as when its subject was deleted."""


@dataclass(frozen=True)
class Lane:
    """How one kind of job is done, `threads` at a time and for each subject one at a time.

    With `fail`, a job that raises is not tried again, unless the fault is a passing one: `fail`
    stores the problem. Without it, the wait before the next try doubles from `retry_seconds`.

    With `express`, one more place is kept for the job that has had the least time, and is given
    up, by way of the `Watch`, to any that has had less than half as much.
    """

    handle: Callable[[jobs.Job, Watch], None]
    threads: int = 1
    retry_seconds: float = 1.0
    fail: Callable[[str, dict[str, object]], None] | None = None
    express: bool = False


class Runner:
    """Any number of runners may share a database. Each keeps renewing its claims while it lives."""

    def __init__(self, database: Database, takeover_seconds: float) -> None:
        self._database, self._takeover = database, takeover_seconds
        self._name = records.new_id("runner")
        self._closing, self._closed = threading.Event(), threading.Event()
        self._calls: dict[jobs.Kind, threading.Event] = {}
        self._running: dict[jobs.Job, tuple[jobs.Kind, bool]] = {}
        """The kind of each, and whether it has the express place."""

    def start(self, lanes: Mapping[jobs.Kind, Lane], chores: Sequence[Callable[[], None]]) -> None:
        """Begin to take jobs, and to do each chore about once a second."""
        self._calls = {kind: threading.Event() for kind in lanes}
        for kind, lane in lanes.items():
            _spawn(partial(self._dispatch, kind, lane))
        _spawn(partial(self._repeat, self._keep_claims, self._takeover / 4))
        for chore in chores:
            _spawn(partial(self._repeat, chore, 1.0))

    def wake(self, *kinds: jobs.Kind) -> None:
        """Look for such jobs now, and not at the next poll."""
        for kind in kinds:
            self._calls[kind].set()

    def close(self, seconds: float) -> None:
        """Take no more jobs, let those in hand finish for a while, and hand back the rest."""
        self._closing.set()
        self.wake(*self._calls)
        deadline = time.monotonic() + seconds
        while self._running and time.monotonic() < deadline:
            time.sleep(0.02)
        self._closed.set()
        with suppress(*UNAVAILABLE):
            for job in list(self._running):
                jobs.put_back(self._database, job, self._name, 0.0, attempted=False)

    def _dispatch(self, kind: jobs.Kind, lane: Lane) -> None:
        while not self._closing.is_set():
            self._calls[kind].clear()
            if not _survive(partial(self._start_one, kind, lane)):
                self._calls[kind].wait(_POLL_SECONDS)

    def _start_one(self, kind: jobs.Kind, lane: Lane) -> bool:
        places = list(self._running.values())
        express = places.count((kind, False)) >= lane.threads
        if express and (not lane.express or (kind, True) in places):
            return False
        job = jobs.claim(self._database, kind, self._name, self._takeover, express=express)
        if job is None:
            return False
        self._running[job] = kind, express
        try:
            _spawn(partial(_survive, partial(self._run, kind, lane, job)))
        except RuntimeError:
            del self._running[job]
            raise
        return True

    def _run(self, kind: jobs.Kind, lane: Lane, job: jobs.Job) -> None:
        began = time.perf_counter()
        try:
            outcome, wait = self._attempt(kind, lane, job)
            seconds = time.perf_counter() - began
            with suppress(OSError):
                metrics.JOB_SECONDS.labels(kind, outcome).observe(seconds)
            _log.info("job %s", outcome, extra=_facts(kind, job) | {"seconds": round(seconds, 4)})
            if wait is None:
                jobs.finish(self._database, job)
            else:
                attempted = outcome == "retry"
                jobs.put_back(self._database, job, self._name, wait, attempted, seconds)
        finally:
            del self._running[job]
            self.wake(kind)

    def _attempt(self, kind: jobs.Kind, lane: Lane, job: jobs.Job) -> tuple[str, float | None]:
        """What came of it, and how long to wait before the next try, if there is to be one."""
        began = time.perf_counter()
        backoff = min(lane.retry_seconds * 2 ** min(job.attempts - 1, 30), _LONGEST_WAIT)
        try:
            if lane.fail is not None and job.crashes >= _MOST_CRASHES:
                raise problems.ProblemError(problems.problem(500, _GIVEN_UP))
            lane.handle(job, partial(self._watch, kind, job))
        except _CancelledError:
            return "cancelled", None
        except _GiveWayError:
            return "deferred", 0.0
        except RetryError as error:
            _log.warning("job will be retried", extra=_facts(kind, job) | {"cause": str(error)})
            return "retry", min(max(backoff, error.seconds), 24 * _LONGEST_WAIT)
        except Exception as error:
            found = problems.explain(error)
            if found.status == 404:  # Its subject has been deleted.
                return "cancelled", None
            if found.status == 503:
                return "retry", min(backoff, _PASSING_WAIT) + time.perf_counter() - began
            if lane.fail is None:
                return "retry", backoff
            lane.fail(job.subject, found.model_dump())
            return "failed", None
        return "done", None

    def _watch(self, kind: jobs.Kind, job: jobs.Job, seconds: float) -> None:
        with suppress(*UNAVAILABLE):
            if not jobs.exists(self._database, job):
                raise _CancelledError
            slow = self._running[job][1] and seconds > _QUICK_SECONDS
            if slow and jobs.quicker_waits(self._database, kind, seconds / 2):
                raise _GiveWayError

    def _keep_claims(self) -> None:
        if ids := [job.id for job in list(self._running)]:
            jobs.extend(self._database, ids, self._name, self._takeover)

    def _repeat(self, chore: Callable[[], None], seconds: float) -> None:
        while not self._closed.wait(seconds):
            _survive(chore)


def _facts(kind: jobs.Kind, job: jobs.Job) -> dict[str, object]:
    return {"kind": kind, "subject": job.subject, "attempt": job.attempts}


def _survive(action: Callable[[], bool | None]) -> bool:
    """No error may end a thread. A job that is left claimed falls due again by itself."""
    try:
        return bool(action())
    except Exception as error:
        if isinstance(error, UNAVAILABLE) or problems.is_full(error):
            _log.debug("storage unavailable")
        else:
            _log.exception("background work failed")
    return False


def _spawn(target: Callable[[], object]) -> None:
    threading.Thread(target=target, name="perp-ope runner", daemon=True).start()
