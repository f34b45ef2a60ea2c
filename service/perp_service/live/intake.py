"""Group commit: the decisions that are asked for during one transaction share the next."""

import asyncio
from collections import defaultdict
from functools import partial
from typing import Any

import anyio

from perp_service.live import joining
from perp_service.live.messages import DecisionRequest
from perp_service.storage.database import Database

_AT_A_TIME = 500
_Waiting = tuple[DecisionRequest, asyncio.Future[dict[str, Any]]]


class Decisions:
    """One queue for each experiment, all in the event loop's thread."""

    def __init__(self, database: Database) -> None:
        self._database, self._threads = database, anyio.CapacityLimiter(4)
        self._queues: dict[str, list[_Waiting]] = defaultdict(list)
        self._tasks: dict[str, asyncio.Task[None]] = {}

    async def decide(self, experiment_id: str, ask: DecisionRequest) -> dict[str, Any]:
        """A decision, once it is on disk."""
        answer: asyncio.Future[dict[str, Any]] = asyncio.get_running_loop().create_future()
        self._queues[experiment_id].append((ask, answer))
        if experiment_id not in self._tasks:
            self._tasks[experiment_id] = asyncio.create_task(self._drain(experiment_id))
        return await answer

    async def _drain(self, experiment_id: str) -> None:
        queue = self._queues[experiment_id]
        while queue:
            batch, queue[:] = queue[:_AT_A_TIME], queue[_AT_A_TIME:]
            work = partial(joining.decide, self._database, experiment_id, [ask for ask, _ in batch])
            try:
                results: list[Any] = await anyio.to_thread.run_sync(work, limiter=self._threads)
            except Exception as error:
                results = [error] * len(batch)
            for (_, answer), result in zip(batch, results, strict=True):
                if not answer.done():
                    failed = isinstance(result, Exception)
                    (answer.set_exception if failed else answer.set_result)(result)
        del self._queues[experiment_id], self._tasks[experiment_id]
