"""Prometheus metrics. No label holds anything that a user wrote."""

import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, multiprocess, values
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.exposition import choose_encoder
from prometheus_client.registry import Collector

from perp_service.storage import experiments, jobs
from perp_service.storage.database import UNAVAILABLE, Database

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120, 600)
_OWN = CollectorRegistry()


class _Files:
    """With several workers, each keeps its counts in a shared folder, which may be cleaned away."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._round = folder, secrets.token_hex(4)
        self._marker = folder / f"{self._round}.alive"
        self.tend()

    def name(self) -> str:
        """The library opens new files whenever this changes."""
        return f"{os.getpid()}-{self._round}"

    def tend(self) -> None:
        lost = not self._marker.exists()
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._marker.touch()
        for file in self._folder.glob(f"*_{self.name()}.db"):
            file.touch()  # So that it does not look abandoned.
        if lost:
            self._round = secrets.token_hex(4)


_FILES = None
if _shared := os.environ.get("PROMETHEUS_MULTIPROC_DIR"):
    _FILES = _Files(Path(_shared))
    values.ValueClass = values.MultiProcessValue(_FILES.name)  # type: ignore[no-untyped-call]

REQUESTS = Counter(
    "perp_ope_http_requests", "Requests answered.", ["method", "route", "status"], registry=_OWN
)
REQUEST_SECONDS = Histogram(
    "perp_ope_http_request_seconds",
    "Time taken to answer a request.",
    ["method", "route"],
    buckets=_SECONDS,
    registry=_OWN,
)
SUBMISSIONS = Counter(
    "perp_ope_submissions", "Answers to leases: counted, late or repeated.", ["kind"], registry=_OWN
)
EPISODES = Counter("perp_ope_episodes", "Episodes counted.", registry=_OWN)
JOB_SECONDS = Histogram(
    "perp_ope_job_seconds",
    "Time taken by one attempt at a job, by what came of it.",
    ["kind", "outcome"],
    buckets=_SECONDS,
    registry=_OWN,
)


class _Stored(Collector):
    """Gauges that are read from the database, and so are the same on every host."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def collect(self) -> Iterator[Metric]:
        try:
            statuses, kinds = experiments.tally(self._database), jobs.backlog(self._database)
        except UNAVAILABLE:
            up = False
        else:
            up = True
            yield _gauge("experiments", "Experiments.", "status", experiments.Stage, statuses)
            yield _gauge("jobs", "Jobs waiting or running.", "kind", jobs.Kind, kinds)
        yield GaugeMetricFamily("perp_ope_database_up", "Whether the database answers.", up)


def _gauge(name: str, text: str, label: str, kinds: object, found: dict[str, int]) -> Metric:
    gauge = GaugeMetricFamily(f"perp_ope_{name}", text, labels=[label])
    for value in get_args(kinds):
        gauge.add_metric([value], found.get(value, 0))
    return gauge


def tend() -> None:
    """Start the counts afresh if their files have gone."""
    if _FILES is not None:
        _FILES.tend()


def exposition(database: Database, accepted: str) -> tuple[bytes, str]:
    """All the metrics, summed over this host's workers, and the media type that was chosen."""
    tend()
    registry = CollectorRegistry()
    if _FILES is not None:
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    else:
        registry.register(_OWN)
    registry.register(_Stored(database))
    encode, kind = choose_encoder(accepted)
    return encode(registry), kind
