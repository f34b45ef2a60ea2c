"""Logs that are long, out of order, or wide in states."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import publish, table
from benchmarks.timing import Cost, Workload, evaluating

CAP = ("--memory-limit", "2GB")


def run(workload: Workload, *options: str, shuffled: bool = False) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        return evaluating(*workload.write(Path(folder), shuffled=shuffled), *options)


def figures(found: Cost) -> np.ndarray:
    return np.array(
        [[p["difference"], *p["difference_interval"]] for p in found.result["policies"]]
    )


def measure(quick: bool) -> str:
    base = 100_000 if quick else 10_000_000
    wide = Workload(base // 5, states=base // 1000, actions=10, steps=20)
    runs = {
        f"{base:,} rows": run(Workload(base), *CAP),
        "The same rows, shuffled": run(Workload(base), *CAP, shuffled=True),
        f"{10 * base:,} rows": run(Workload(10 * base), *CAP),
        f"{wide.rows:,} rows, {wide.states:,} states, 10 actions, 20 steps": run(wide, *CAP),
        "The same, against a named reference": run(wide, *CAP, "--reference", "p0"),
        "The same, with `--stationary`": run(wide, *CAP, "--reference", "p0", "--stationary"),
    }
    ordered, shuffled, long, *_ = runs.values()
    rows = [[name, f"{c.seconds:.1f} s", f"{c.gigabytes:.2f} GB"] for name, c in runs.items()]
    return f"""## Scale

One run each of `perp-ope evaluate --memory-limit 2GB`, on logs made as for the speed figures, with
100 unrelated policies.

{table(["Log", "Time", "Peak memory"], rows)}

Ten times the rows take {long.seconds / ordered.seconds:.1f} times as long. Shuffling moves no
estimate or interval by more than {np.abs(figures(shuffled) - figures(ordered)).max():.0e}.

The last row is the slow case: with `--stationary`, every step's passes go through the transitions
of all steps, and here nearly every row is a distinct transition."""


if __name__ == "__main__":
    publish("scale", measure)
