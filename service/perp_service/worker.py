"""The loop that a platform's worker runs: take a lease, play it, and hand in the episodes."""

import secrets
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import Any

import httpx

from perp_service import arms
from perp_service.client import Client, Json, Lease, ServiceError, encode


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
    cannot be handed in, the lease is given back and the error raised, with a note of the file in
    which the rows were saved. A worker that was killed gets its lease again when it is restarted
    under the same `name`.

    In robust mode it draws an arm for each episode, and calls `play` once for each arm that came
    up, with that arm's rules alone. If the experiment has failed, its error is raised.
    """
    name = name or f"{socket.gethostname()}-{secrets.token_hex(4)}"
    while (lease := client.lease(experiment, name, max_episodes=max_episodes)) is not None:
        try:
            _hand_in(client, lease, play)
        except BaseException:
            with suppress(ServiceError, httpx.HTTPError):
                client.release(lease)
            raise
    result = client.experiment(experiment)
    if result["status"] == "failed":
        raise ServiceError(result["error"])
    return result


def _hand_in(client: Client, lease: Lease, play: Callable[[list[Json], int], Any]) -> None:
    rows: Any = None
    try:
        if lease.shares is None or not any("policy" in row for row in lease.policy[:1]):
            rows = play(lease.policy, lease.episodes)
        else:
            for arm, rules, episodes in arms.draw(lease):
                played = arms.marked(play(rules, episodes), arm, first_id=len(rows or ()))
                rows = rows or []
                rows += played
        client.submit(lease, rows)
    except BaseException as error:
        if rows is None:
            raise
        # They were paid for in real traffic, and a lease can be answered however late.
        with suppress(OSError, TypeError, ValueError):
            error.add_note(
                f"The episodes are in {_saved(rows)}. To hand them in, PUT that file to "
                f"/v1/experiments/{lease.experiment}/rollouts/{lease.id}"
            )
        raise


def _saved(rows: Any) -> Path:
    content = (
        rows.read_bytes() if isinstance(rows, Path) else encode({"rows": rows}, allow_nan=True)
    )
    with NamedTemporaryFile(prefix="perp-ope-episodes-", delete=False) as file:
        file.write(content)
    return Path(file.name)
