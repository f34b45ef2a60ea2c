"""The whole command against merely reading the file with pandas."""

import tempfile
from pathlib import Path

from benchmarks.harness import publish, table
from benchmarks.timing import Workload, cost, evaluating


def measure(quick: bool) -> str:
    repeats, sizes = (1, [100_000]) if quick else (5, [1_000_000, 10_000_000])
    rows = []
    for size in sizes:
        with tempfile.TemporaryDirectory() as folder:
            log, policies = Workload(size).write(Path(folder))
            reading = "import pandas, sys; pandas.read_csv(sys.argv[1])"
            pandas = cost("-c", reading, log, repeats=repeats)
            ours = evaluating(log, policies, repeats=repeats)
        rows.append(
            [
                f"{size:,}",
                f"{ours.seconds:.2f} s",
                f"{pandas.seconds:.2f} s",
                f"{ours.seconds / pandas.seconds:.1f}",
                f"{ours.gigabytes:.2f} GB",
            ]
        )
    helping = cost("-m", "perp_ope", "--help", repeats=repeats)
    return f"""## Speed

`perp-ope evaluate`, with its intervals and checks, beside a process that only calls
`pandas.read_csv`. The CSV log has 50 states, 5 actions and 10 steps, and there are 100 unrelated
policies. Times are of the whole process, as the median of {repeats} runs.

{table(["Rows", "perp-ope", "pandas", "Ratio", "Peak memory"], rows)}

`perp-ope --help` takes {helping.seconds:.2f} s."""


if __name__ == "__main__":
    publish("speed", measure)
