"""A long stream, and a long switchback, against merely reading the file with pandas."""

import tempfile
from pathlib import Path

import pyarrow as pa
import pyarrow.csv

from benchmarks.harness import publish, table
from benchmarks.timing import cost
from tests.support.streams import Market, switchback_log


def measure(quick: bool) -> str:
    repeats, size = (1, 200_000) if quick else (3, 10_000_000)
    cases = {
        "5,000 listings": (lambda: Market(5_000, 1).log(size, 0), "--stream"),
        "Switchback": (lambda: switchback_log(0, size).round(2), "--block=block"),
    }
    rows = []
    for name, (make, flag) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            log = Path(folder) / "log.csv"
            pyarrow.csv.write_csv(pa.table(make()), log)
            pandas = cost(
                "-c", "import pandas, sys; pandas.read_csv(sys.argv[1])", log, repeats=repeats
            )
            command = ["evaluate", log, flag, "--reference=0", "--format=json"]
            ours = cost("-m", "perp_ope", *command, repeats=repeats)
        times = f"{ours.seconds:.2f} s", f"{pandas.seconds:.2f} s"
        rows.append(
            [name, *times, f"{ours.seconds / pandas.seconds:.1f}", f"{ours.gigabytes:.2f} GB"]
        )
    return f"""## Speed on a stream

`perp-ope evaluate` on {size:,} steps with two actions, beside a process that only calls
`pandas.read_csv`. The CSV log has four columns. Times are of the whole process, as the median of
{repeats} runs.

{table(["Log", "perp-ope", "pandas", "Ratio", "Peak memory"], rows)}"""


if __name__ == "__main__":
    publish("stream_speed", measure)
