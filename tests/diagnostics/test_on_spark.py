"""Unused columns of a Spark DataFrame, of which only a draw reaches the driver."""

from dataclasses import replace

import numpy as np
import pytest

from perp_ope.data.engines.spark_tables import SparkTable
from perp_ope.tuning import TUNING
from tests.data.test_spark import installed, spark  # noqa: F401
from tests.support import misleading
from tests.support.alarms import raised

pytestmark = pytest.mark.slow


def test_a_draw_of_whole_episodes_is_inspected(spark, monkeypatch):  # noqa: F811
    monkeypatch.setattr(TUNING, "excerpt_rows", 1000)
    monkeypatch.setattr(SparkTable, "blocks", None)
    trial = misleading.terminated(2000, np.random.default_rng(0))
    trial = replace(trial, logs=spark.createDataFrame(trial.logs).coalesce(2))
    found = trial.evaluate(cross_checks=False, column="paid=2*reward", reward="paid")
    assert raised(found) == ["cut_off"]
