"""The loop that a platform's worker runs: take a lease, play it, and hand in the episodes."""

import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import httpx

from perp_service.client import Client, Json, ServiceError


def work(
    client: Client,
    experiment: str,
    play: Callable[[list[Json], int], Any],
    *,
    name: str | None = None,
    max_episodes: int | None = None,
) -> Json:
    """Call `play(policy, episodes)` for each lease until the experiment is over; give its result.

    `play` returns log or count rows, as `Client.submit` takes them. If it raises, or its rows
    are refused, the lease is given back and the error raised. A worker that was killed gets its
    lease again when it is restarted under the same `name`.
    """
    name = name or f"{socket.gethostname()}-{secrets.token_hex(4)}"
    while (lease := client.lease(experiment, name, max_episodes=max_episodes)) is not None:
        try:
            client.submit(lease, play(lease.policy, lease.episodes))
        except BaseException:
            with suppress(ServiceError, httpx.HTTPError):
                client.release(lease)
            raise
    return client.experiment(experiment)
