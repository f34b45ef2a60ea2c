"""Coverage and width of the mixture estimator on A/B/n logs, beside the arms' own means."""

import numpy as np
from scipy.stats import norm

from benchmarks.harness import publish, table
from perp_ope import evaluate
from tests.support.assigned import Bundled

CASES = (("fatigue", 100), ("fatigue", 1000), ("rentals", 300))


def figures(name, size, runs):
    made, covered, widths = Bundled(name), [], []
    for run in range(runs):
        log = made.log(dict.fromkeys(made.values, size), np.random.default_rng([size, run]))
        returns = log.groupby(["variant", "episode"])["reward"].sum().groupby("variant")
        variance, result = returns.var() / size, evaluate(log, made.rules, **made.options)
        for row in (row for row in result.policies if row.policy != made.reference):
            low, high = row.difference_interval
            covered.append(low <= made.values[row.policy] - made.values[made.reference] <= high)
            plain = 2 * norm.isf(0.025) * np.sqrt(variance[row.policy] + variance[made.reference])
            widths.append((high - low) / plain)
    covered, widths = (np.reshape(x, (runs, -1)).mean(axis=0) for x in (covered, widths))
    shown = f"{covered.mean():.1%}", f"{covered.min():.1%}", f"{widths.mean():.2f}"
    return [f"`{name}`", f"{size:,}", *shown, f"{widths.max():.2f}"]


def measure(quick):
    runs = 4 if quick else 200
    header = ["Platform", "Episodes an arm", "Covered", "Worst policy", "Width", "Widest policy"]
    return f"""## A finished A/B/n log

{runs} logs a row, with every candidate an arm. The figures are of the 95% intervals of the
differences from the reference. A width is over that of the plain interval from two arms' means.

{table(header, [figures(*case, runs) for case in CASES])}
"""


if __name__ == "__main__":
    publish("assigned", measure)
