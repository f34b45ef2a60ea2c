"""The service under load: a real server on SQLite, and its clients, all on this machine."""

import json
import random
import re
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.harness import publish, table
from perp_service import Client
from tests.support.serving import _Caller, serving

CLIENTS, EPISODES, HORIZON = 16, 100, 10
STATES, ACTIONS = [f"s{index}" for index in range(50)], list("abcde")
ROWS = EPISODES * HORIZON


def _log(seed: int) -> list[dict[str, Any]]:
    """Neighbouring seeds differ only by a rotation of the actions, so the policies stay tied."""
    draw, turn = divmod(seed, len(ACTIONS))
    rng = random.Random(draw)
    return [
        {
            "episode": episode,
            "step": step,
            "state": rng.choice(STATES),
            "action": rng.choice(ACTIONS[turn:] + ACTIONS[:turn]),
            "reward": round(rng.random(), 3),
        }
        for episode in range(EPISODES)
        for step in range(1, HORIZON + 1)
    ]


def _body(seed: int, kind: str) -> bytes:
    rows = _log(seed)
    if kind == "application/json":
        return json.dumps({"rows": rows}).encode()
    return "\n".join(",".join(map(str, row)) for row in [rows[0], *map(dict.values, rows)]).encode()


def _experiment(client: Client, batch: int) -> str:
    """Its tolerance is too fine ever to be reached, and each round asks for `batch` episodes."""
    return client.create_experiment(
        [{"policy": action, "action": action} for action in ACTIONS],
        states=STATES,
        actions=ACTIONS,
        horizon=HORIZON,
        reward_range=(0, 1),
        epsilon=1e-6,
        delta=1e-12,
        min_batch=batch,
        max_batch=batch,
    )


def _work(
    port: int, experiment: str, name: str, bodies: list[bytes], kind: str, times: int
) -> list[tuple[float, float]]:
    """Lease and submit so many times without a pause, and give how long each of the two took."""
    path = f"/v1/experiments/{experiment}/rollouts"
    seconds: list[tuple[float, float]] = []
    ask = json.dumps({"client": name, "max_episodes": EPISODES})
    with closing(_Caller(port)) as caller:
        while len(seconds) < times:
            began = time.perf_counter()
            lease = caller.call("POST", path, ask)
            leased = time.perf_counter()
            if lease is None:
                time.sleep(0.1)
                continue
            caller.call("PUT", f"{path}/{lease['id']}", bodies[len(seconds) % len(bodies)], kind)
            seconds.append((leased - began, time.perf_counter() - leased))
    return seconds


def _load(port: int, experiment: str, kind: str, total: int) -> tuple[float, float]:
    """Rows a second from all the clients at once, and the 95th percentile of a lease's time."""
    bodies = [_body(seed, kind) for seed in range(30)]
    began = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as pool:
        runs = [
            pool.submit(_work, port, experiment, f"w{index}", bodies, kind, total // CLIENTS)
            for index in range(CLIENTS)
        ]
        leases = [lease for run in runs for lease, _ in run.result()]
    rate = len(leases) * ROWS / (time.perf_counter() - began)
    return rate, statistics.quantiles(leases, n=20)[-1]


def _alone(places: list[tuple[int, str]], times: int) -> list[float]:
    """The median time of a lone submission to each experiment. They take turns, against drift."""
    bodies = [_body(seed, "application/json") for seed in range(10)]
    turns = [
        [_work(*place, "alone", bodies, "application/json", 10) for place in places]
        for _ in range(times // 10)
    ]
    return [
        statistics.median(submit for turn in own for _, submit in turn)
        for own in zip(*turns, strict=True)
    ]


@contextmanager
def _started(workers: int) -> Iterator[tuple[int, Client]]:
    with (
        TemporaryDirectory() as folder,
        serving(Path(folder), f"--workers={workers}") as (port, _),
        Client(f"http://127.0.0.1:{port}") as client,
    ):
        yield port, client


def _upload(size: int) -> tuple[float, float]:
    """The seconds that a new server takes to store so many bytes, and its peak memory in MB."""
    block = _body(0, "text/csv") + b"\n"
    head = b'--edge\r\nContent-Disposition: form-data; name="file"; filename="log.csv"\r\n\r\n'
    repeats = -(-size // len(block))
    parts = [head, *[block] * repeats, b"\r\n--edge--\r\n"]
    with (
        TemporaryDirectory() as folder,
        serving(Path(folder)) as (port, process),
        closing(_Caller(port)) as caller,
    ):
        began = time.perf_counter()
        stored = caller.call("POST", "/v1/datasets", parts, "multipart/form-data; boundary=edge")
        seconds = time.perf_counter() - began
        assert stored["bytes"] == repeats * len(block)
        peak = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return seconds, int(peak[0]) * 1024 / 1e6


def measure(quick: bool) -> str:
    history, probes, size = (64, 10, 10**7) if quick else (10_000, 100, 10**9)
    short, forms = max(history // 10, CLIENTS), {"JSON": "application/json", "CSV": "text/csv"}
    loads = {}
    with _started(1) as (port, client):
        for form, kind in forms.items():
            loads[f"{form}, one process"] = _load(port, _experiment(client, 50_000), kind, short)
    with _started(2) as (port, client):
        old = _experiment(client, 50_000)
        loads["JSON, `--workers 2`"] = _load(port, old, forms["JSON"], history)
        assert client.experiment(old)["episodes"] == history * EPISODES
        loads["CSV, `--workers 2`"] = _load(port, _experiment(client, 50_000), forms["CSV"], short)
        with _started(2) as (new_port, new_client):
            first, last = _alone([(new_port, _experiment(new_client, 50_000)), (port, old)], probes)
    rates = [(name, f"{rate:,.0f}", f"{s * 1e3:.0f} ms") for name, (rate, s) in loads.items()]
    seconds, peak = _upload(size)
    rows = [
        ("One submission alone, on a new server (median)", f"{first * 1e3:.1f} ms"),
        (f"One submission alone, after {history:,} others", f"{last * 1e3:.1f} ms"),
        (f"Storing a {size / 1e9:g} GB upload", f"{seconds:.1f} s"),
        ("The server's peak memory during it", f"{peak:.0f} MB"),
    ]
    return (
        f"## The service\n\nOn SQLite, with every commit synced to disk. "
        f"{CLIENTS} clients on the same machine each lease and submit {ROWS:,} rows without a "
        f"pause ({len(STATES)} states, {len(ACTIONS)} actions, {HORIZON} steps). A round closes "
        "every 500 submissions, and the time spent planning the next is included.\n\n"
        + table(["Load", "Rows a second", "A lease, 95th percentile"], rates)
        + "\n\n"
        + table(["Measure", "Result"], rows)
    )


if __name__ == "__main__":
    publish("service", measure)
