"""Prometheus metrics. No label holds anything that a user wrote."""

import os
from collections.abc import Iterator
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest, multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from perp_ope.hosting import Status
from perp_service.storage import experiments, jobs
from perp_service.storage.database import UNAVAILABLE, Database

_SECONDS = (0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10, 30, 120, 600)
_OWN = CollectorRegistry()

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
    "Time taken by one attempt at a job, which is done or to be retried.",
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
            yield _gauge("experiments", "Experiments.", "status", Status, statuses)
            yield _gauge("jobs", "Jobs waiting or running.", "kind", jobs.Kind, kinds)
        yield GaugeMetricFamily("perp_ope_database_up", "Whether the database answers.", up)


def _gauge(name: str, text: str, label: str, values: object, found: dict[str, int]) -> Metric:
    gauge = GaugeMetricFamily(f"perp_ope_{name}", text, labels=[label])
    for value in get_args(values):
        gauge.add_metric([value], found.get(value, 0))
    return gauge


def exposition(database: Database) -> bytes:
    """All the metrics, summed over this host's worker processes."""
    registry = CollectorRegistry()
    if "PROMETHEUS_MULTIPROC_DIR" in os.environ:
        multiprocess.MultiProcessCollector(registry)  # type: ignore[no-untyped-call]
    else:
        registry.register(_OWN)
    registry.register(_Stored(database))
    return generate_latest(registry)
