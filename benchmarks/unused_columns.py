"""What it costs to inspect a large log's unused columns."""

import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import publish, table
from benchmarks.timing import Workload, evaluating


def widen(log: Path, wide: Path) -> None:
    """The same log with ten harmless columns: ids, dates, prices, labels and flags."""
    rng = np.random.default_rng(0)
    with wide.open("wb") as file:
        for number, batch in enumerate(pyarrow.csv.open_csv(log)):
            n, episode = len(batch), batch["episode"].to_numpy()
            extra = {
                "request": rng.integers(10**12, size=n),
                "user_id": episode // 3,
                "date": np.datetime64("2026-01-01") + episode // 20_000,
                "price": rng.integers(100, 9999, n) / 100,
                "weight": rng.integers(450, 1200, n) / 10,
                "age": rng.integers(18, 90, n),
                "visits": rng.geometric(0.1, n),
                "country": pa.array(["US", "DE", "FR"]).take(rng.integers(3, size=n)),
                "device": pa.array(["web", "ios"]).take(rng.integers(2, size=n)),
                "member": rng.random(n) < 0.3,
            }
            rows = pa.table(dict(zip(batch.column_names, batch.columns, strict=True)) | extra)
            plain = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            file.write(b"" if number else ",".join(rows.column_names).encode() + b"\n")
            pyarrow.csv.write_csv(rows, file, plain)


def measure(quick: bool) -> str:
    repeats, size = (1, 100_000) if quick else (3, 10_000_000)
    with tempfile.TemporaryDirectory() as folder:
        log, policies = Workload(size).write(Path(folder))
        widen(log, wide := Path(folder) / "wide.csv")
        logs = {"None": log, "Ten": wide}
        costs = {name: evaluating(path, policies, repeats=repeats) for name, path in logs.items()}
        rows = [
            [
                name,
                f"{logs[name].stat().st_size / 1e6:,.0f} MB",
                f"{cost.seconds:.2f} s",
                f"{cost.seconds / costs['None'].seconds:.2f}",
                f"{cost.gigabytes:.2f} GB",
            ]
            for name, cost in costs.items()
        ]
    return f"""## Unused columns

`perp-ope evaluate` on the {size:,} rows of [the speed benchmark](speed.md), as they are and with
ten harmless columns to inspect. Times are of the whole process, as the median of {repeats} runs.

{table(["Unused columns", "File", "Time", "Ratio", "Peak memory"], rows)}"""


if __name__ == "__main__":
    publish("unused_columns", measure)
