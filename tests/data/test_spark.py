"""A cluster of two executors gives the local engine's estimates, intervals and errors."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import perp_ope
from tests.data.samples import HEADER, random_rows, refusal
from tests.programs import missing

pytestmark = pytest.mark.slow
POLICIES = [{"policy": f"always {action}", "action": action} for action in ("0", "5")]


@pytest.fixture(scope="module")
def spark():
    if find_spec("pyspark") is None:
        missing("the spark extra is not installed")
    import pyspark.sql

    if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
        missing("Spark needs Java")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setenv("SPARK_HOME", pyspark.__path__[0])
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        quick = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
        session = (
            pyspark.sql.SparkSession.builder.master("local-cluster[2,1,1024]")
            .config("spark.ui.enabled", "false")
            .config("spark.sql.shuffle.partitions", "2")
            .config("spark.driver.extraJavaOptions", quick)
            .config("spark.executor.extraJavaOptions", quick)
            .getOrCreate()
        )
        yield session
        session.stop()


def shuffled_log(seed):
    log = pd.DataFrame(random_rows(seed, 600, states=("007", "7", "NA")))
    log = log.assign(user=log["episode"].astype(int) % 41, propensity=1 / 3)
    return log.sample(frac=1, random_state=seed)


def assert_same(found, wanted):
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame(), rtol=1e-9)
    assert found.to_dict()["warnings"] == wanted.to_dict()["warnings"]
    assert np.isfinite(found.to_frame()["difference_stderr"]).all()


def test_cluster_agrees_with_one_machine(spark, file):
    """One test, so that parallel test runs start one cluster."""
    log, reference = shuffled_log(0), shuffled_log(1)
    frame = spark.createDataFrame(log).repartition(3)
    options = {"reference_logs": reference, "cluster": "user", "cross_checks": False}
    assert_same(*(perp_ope.evaluate(rows, POLICIES, **options) for rows in (frame, log)))

    files = [file(log[half::2].to_csv(index=False), name=f"{half}.csv") for half in (0, 1)]
    assert_same(*(perp_ope.evaluate(files, POLICIES, engine=e) for e in ("spark", "duckdb")))

    log.to_parquet("log.parquet")
    counts = perp_ope.counts(Path("log.parquet").absolute().as_uri(), engine="spark")
    pd.testing.assert_frame_equal(counts, perp_ope.counts(log))

    for line in ("1,3,s,a,1", "1,2,s,a,oops"):
        bad = file(HEADER, "1,1,s,a,1", line)
        assert refusal(bad, engine="spark") == refusal(bad)
    blank = spark.createDataFrame([("a", None)], "action string, reward double").coalesce(1)
    assert "logs, partition 0, row 1, column 'reward': it is blank" in refusal(blank)
    assert "--step" in refusal(frame.drop("step"))

    # Each partition alone would read its own cell in another way.
    cells = spark.sparkContext.parallelize([("a", "0,5"), ("a", "1.234")], 2)
    german = spark.createDataFrame(cells, "action string, reward string")
    assert "--decimal ," in refusal(german)
    assert perp_ope.counts(german, decimal=",")["reward_sum"].sum() == 1234.5
