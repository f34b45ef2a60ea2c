"""One running service: its settings, its database and its background work."""

import time
from functools import partial
from typing import Annotated

import anyio
from fastapi import Depends, Request
from starlette.concurrency import run_in_threadpool

from perp_service import evaluating, rounds, webhooks
from perp_service.runner import Lane, Runner
from perp_service.scratch import WorkFolder
from perp_service.settings import Settings
from perp_service.storage import datasets, jobs, leases
from perp_service.storage.database import Database

_SMALL_BYTES = 2**20


class Service:
    """What the routes share. The database must already be up to date."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.database = database = Database(settings.database_url)
        self._scratch = WorkFolder(settings.data_dir)
        self._small, self._large = anyio.CapacityLimiter(1), anyio.CapacityLimiter(2)
        self.runner = Runner(database, settings.takeover_seconds)
        lanes: dict[jobs.Kind, Lane] = {
            "evaluate": Lane(
                partial(evaluating.run, database, settings), settings.evaluation_threads
            ),
            "advance": Lane(self._advance, threads=2),
            "webhook": Lane(
                partial(webhooks.deliver, database, settings), 4, settings.webhook_retry_seconds
            ),
            "discard": Lane(partial(datasets.discard, database)),
        }
        self.runner.start(lanes, [partial(leases.expire, database), self._scratch.tend])

    def intake(self, size: int) -> anyio.CapacityLimiter:
        """The queue for submissions of this size.

        Threads share one interpreter lock, and writers one database lock. More submissions at
        once would finish no sooner, and leases would have to wait behind them all.
        """
        return self._small if size <= _SMALL_BYTES else self._large

    async def wait_for(self, kind: jobs.Kind, subject: str, seconds: float) -> None:
        """Set such jobs going, and wait a while for them to be done, by any host."""
        self.runner.wake(kind)
        deadline, pause = time.monotonic() + seconds, 0.01
        while (left := deadline - time.monotonic()) > 0:
            await anyio.sleep(min(pause, left))
            if not await run_in_threadpool(jobs.pending, self.database, kind, subject):
                return
            pause = min(1.3 * pause, 0.25)

    def close(self) -> None:
        """Stop the background work. What is unfinished stays queued."""
        self.runner.close(self.settings.shutdown_seconds)
        self.database.close()
        self._scratch.close()

    def _advance(self, job: jobs.Job) -> None:
        rounds.advance(self.database, job.subject)
        self.runner.wake("webhook")


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


Current = Annotated[Service, Depends(_service)]
