"""What the test for carry-over adds to the evaluation of a large log."""

import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np

import perp_ope
from benchmarks.harness import publish, table
from benchmarks.timing import Workload
from perp_ope.diagnostics.carryover import carryover_notices


def _timed(log: Path, policies: Path) -> tuple[float, float]:
    """The seconds of the test, and of the rest of `evaluate`."""
    spent = []

    def test(*arguments):
        began = time.perf_counter()
        notices = carryover_notices(*arguments)
        spent.append(time.perf_counter() - began)
        return notices

    with patch("perp_ope.evaluation.assess.carryover_notices", test):
        began = time.perf_counter()
        perp_ope.evaluate(log, policies)
    return spent[0], time.perf_counter() - began - spent[0]


def measure(quick: bool) -> str:
    rows = []
    for size in [100_000] if quick else [100_000, 1_000_000, 10_000_000]:
        with tempfile.TemporaryDirectory() as folder:
            files = Workload(size).write(Path(folder))
            test, rest = np.median([_timed(*files) for _ in range(3)], axis=0)
        rows.append([f"{size:,}", f"{rest:.2f} s", f"{test:.2f} s", f"{test / rest:.0%}"])
    return f"""## The time of the test for carry-over

The median of three calls of `evaluate`, on a CSV of 10-step episodes with 100 policies. The logs
have no carry-over. Where the warning is raised, its corrected figures take three more passes.

{table(["Rows", "The rest", "The test", "Added"], rows)}"""


if __name__ == "__main__":
    publish("carryover_speed", measure)
