"""Whether each way to prepare a log gives intervals that cover, on logs that need it."""

import numpy as np

from benchmarks.harness import publish, table
from tests.support.ordinary import KINDS, amounts, totals


def measure(quick: bool) -> str:
    rows = []
    for number, kind in enumerate(KINDS):
        # Totals are a few rows, so more logs cost little.
        found, runs = [], 10 if quick else 2000 if kind in (totals, amounts) else 500
        for run in range(runs):
            case = kind(np.random.default_rng([number, run]))
            b = case.evaluated().policies[1]
            low, high = b.difference_interval
            found.append((low <= case.truth <= high, b.difference - case.truth, high - low))
        covered, error, width = np.transpose(found)
        cure = ", ".join(f"`{name}`" for name in case.cure)
        ratio = np.median(width) / (2 * 1.96 * np.sqrt(np.mean(error**2)))
        rows.append([kind.__doc__, cure, f"{runs:,}", f"{covered.mean():.1%}", f"{ratio:.2f}"])
    return f"""## Preparing a log

Each row is simulated A/B logs with one fault, evaluated with its cure. Coverage is that of
the 95% interval for the difference. Width is its median over what the real spread needs.

{table(["The log", "Cure", "Logs", "Coverage", "Width"], rows)}"""


if __name__ == "__main__":
    publish("cures", measure)
