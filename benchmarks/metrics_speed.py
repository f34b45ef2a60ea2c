"""Ten metrics against one, and against pandas with tea-tasting for the same ten."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks.harness import publish, table
from benchmarks.timing import cost

METRICS = [f"m{n}" for n in range(10)]
PEER = """
import sys, pandas, tea_tasting
log = (pandas.read_csv if sys.argv[1].endswith("csv") else pandas.read_parquet)(sys.argv[1])
metrics = {name: tea_tasting.Mean(name) for name in sys.argv[2:]}
print(tea_tasting.Experiment(metrics, variant="action").analyze(log, control=0))
"""


def ten_metrics(rows: int) -> pa.Table:
    """An A/B test with four 0/1 outcomes, three counts and three amounts."""
    rng = np.random.default_rng(0)
    action = rng.integers(2, size=rows)
    flags = [1 * (rng.random(rows) < rate + 0.001 * action) for rate in (0.1, 0.3, 0.02, 0.8)]
    counts = [rng.poisson(mean, rows) for mean in (0.5, 2, 6)]
    amounts = [(flag * 30 * rng.standard_exponential(rows)).round(2) for flag in flags[:3]]
    return pa.table({"action": action, **dict(zip(METRICS, flags + counts + amounts, strict=True))})


def measure(quick: bool) -> str:
    """The page."""
    repeats, size = (1, 200_000) if quick else (3, 10_000_000)
    data, rows = ten_metrics(size), []
    for form, write in {"parquet": pa.parquet.write_table, "csv": pa.csv.write_csv}.items():
        with tempfile.TemporaryDirectory() as folder:
            write(data, log := Path(folder) / f"log.{form}")
            command = ["-m", "perp_ope", "evaluate", log, "--reference=0", "--reward=m0"]
            one = cost(*command, repeats=repeats)
            ten = cost(*command, *(f"--metric={name}" for name in METRICS[1:]), repeats=repeats)
            peer = cost("-c", PEER, log, *METRICS, repeats=repeats)
        times = (f"{own.seconds:.2f} s, {own.gigabytes:.2f} GB" for own in (one, ten, peer))
        ratios = (f"{ten.seconds / other.seconds:.2f}" for other in (one, peer))
        rows.append([form, *times, *ratios])
    header = ["File", "One metric", "Ten", "pandas and tea-tasting", "Ten / one", "Ten / theirs"]
    return f"""## Speed with ten metrics

`perp-ope evaluate` on an A/B test of {size:,} rows. Times and peak memory are of the whole process,
as the median of {repeats} runs.

{table(header, rows)}"""


if __name__ == "__main__":
    publish("metrics_speed", measure)
