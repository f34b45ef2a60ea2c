"""Costly requests against a server under a 4 GB cap, while another client takes leases.

Set RELEASE to a checkout of an earlier release to time its small evaluation too.
"""

import json
import os
import resource
import statistics
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import httpx

from benchmarks.harness import publish, table
from tests.support import strains
from tests.support.serving import Caller, family, memory, serving

CAP = 4 * 10**9
SMALL = {"logs": strains.ROWS, "policies": strains.BASE["policies"]}


@contextmanager
def _started() -> Iterator[tuple[httpx.Client, int]]:
    with (
        TemporaryDirectory() as folder,
        serving(Path(folder)) as (port, process),
        httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=100, trust_env=False) as http,
    ):
        yield http, process.pid


def _timed(action: Callable[[], object]) -> tuple[str, float]:
    began = time.perf_counter()
    found = action()
    return str(getattr(found, "status_code", found)), time.perf_counter() - began


def _evaluations(http: httpx.Client) -> list[str]:
    """The first small evaluation, and the median of ten more."""
    first, *later = (
        _timed(lambda: http.post("/v1/evaluations", json=SMALL).raise_for_status())[1]
        for _ in range(11)
    )
    return [f"{seconds * 1e3:.0f} ms" for seconds in (first, statistics.median(later))]


def _lease(http: httpx.Client, definition: object) -> str:
    made = http.post("/v1/experiments", json=definition).raise_for_status().headers["location"]
    return f"{made}/rollouts/{http.post(f'{made}/rollouts', json={'client': 'w'}).json()['id']}"


def _bystander(
    http: httpx.Client, pid: int, done: threading.Event, seen: list[tuple[float, int]]
) -> None:
    """Take a new lease every 20 ms, and note its time and the memory of all the processes."""
    made = http.post("/v1/experiments", json=strains.BASE | {"min_batch": 10**6})
    with closing(Caller(http.base_url.port or 0)) as caller:
        while not done.wait(0.02):
            ask = json.dumps({"client": str(len(seen)), "max_episodes": 1})
            _, seconds = _timed(
                partial(caller.call, "POST", f"{made.headers['location']}/rollouts", ask)
            )
            seen.append((seconds, sum(map(memory, family(pid)))))


def _strain(http: httpx.Client, quick: bool) -> Iterator[tuple[str, str, float]]:
    for name, (path, body) in strains.refused_requests().items():
        yield name, *_timed(partial(http.post, path, content=body, headers=strains.GZIP))
    put = partial(
        http.put, _lease(http, strains.BASE), content=strains.empty_rows(), headers=strains.GZIP
    )
    yield "44 million empty rows", *_timed(put)
    upload = partial(http.post, "/v1/datasets", files={"file": strains.stray_cells()})
    yield "12 sheets with a stray cell", *_timed(upload)

    slow = [http.post("/v1/evaluations?wait=0", json=strains.slow_evaluation()) for _ in range(3)]
    time.sleep(0.5)
    yield (
        "A small evaluation behind three slow ones",
        *_timed(partial(http.post, "/v1/evaluations", json=SMALL)),
    )
    for response in slow:
        http.delete(response.headers["location"])
    if quick:
        return
    began, lease = time.perf_counter(), _lease(http, strains.heavy_experiment())
    yield "Creating 1,000 states × 2,000 policies", "201", time.perf_counter() - began
    yield (
        "Answering it with 100,000 episodes",
        *_timed(partial(http.put, lease, content=strains.heavy_answer())),
    )

    def planned() -> str:
        for _ in range(120):
            state = http.get(lease.partition("/rollouts")[0]).json()
            if state["status"] != "running" or state["round"] > 1:
                break
            time.sleep(0.5)
        return f"`{state['status']}`, in round {state['round']}"

    yield "Its planning, as a job", *_timed(planned)


def measure(quick: bool) -> str:
    resource.setrlimit(resource.RLIMIT_DATA, (CAP, CAP))
    small, seen, done = [], list[tuple[float, int]](), threading.Event()
    if release := os.environ.get("RELEASE"):
        path = os.pathsep.join([release, f"{release}/service"])
        with patch.dict(os.environ, PYTHONPATH=path), _started() as (http, _):
            small.append(["The earlier release", *_evaluations(http)])
    with _started() as (http, pid):
        small.append(["This release", *_evaluations(http)])
        other = threading.Thread(target=_bystander, args=(http, pid, done, seen))
        strains.refused_requests()  # Made now, or this process would itself delay the leases.
        other.start()
        try:
            rows = [(name, end, f"{seconds:.1f} s") for name, end, seconds in _strain(http, quick)]
        finally:
            done.set()
            other.join()
    times, sizes = zip(*seen, strict=True)
    return (
        "## The service under strain\n\nOne server process on SQLite, with default limits and a "
        "cap of 4 GB on each process's data.\n\n"
        + table(["Request", "Answer", "Time"], rows)
        + f"\n\nMeanwhile another client took {len(times):,} leases. The 99th percentile of their "
        f"time was {statistics.quantiles(times, n=100)[-1] * 1e3:.0f} ms, and the longest "
        f"{max(times) * 1e3:.0f} ms. All the processes together held at most "
        f"{max(sizes) / 1e9:.1f} GB.\n\n"
        + table(["Server", "First evaluation of ten rows", "Later ones (median)"], small)
    )


if __name__ == "__main__":
    publish("service_strain", measure)
