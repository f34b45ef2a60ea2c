"""The error of every estimator on every simulated platform, and whether its intervals hold."""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.harness import publish, table
from tests.support.accuracy import (
    DIRECT,
    LOGGING,
    REFERENCE,
    WEIGHTED,
    Accuracy,
    accuracy,
    advantage,
)
from tests.support.paths import TRUTH


def _covered(found: Accuracy) -> str:
    return f"{found.covered:.1%}" if found.usable else "–"


def measure(quick: bool) -> str:
    runs = 2 if quick else 100
    with ProcessPoolExecutor() as pool:
        found = {name: accuracy(name, runs, pool.map) for name in TRUTH}
    errors = [
        [f"`{name}`", *(f"{one.error:.2g}" for one in row.values()), f"{advantage(row):.1f}"]
        for name, row in found.items()
    ]
    intervals = [
        [f"`{name}`", f"{row['pdis'].usable:.0%}", *(_covered(row[e]) for e in WEIGHTED)]
        for name, row in found.items()
    ]
    columns = [f"`{estimator}`" for estimator in DIRECT + WEIGHTED]
    return f"""## Error of each estimator

The root mean squared error of D̂, pooled over the candidates of {runs} runs, each with {LOGGING:,}
uniform and {REFERENCE:,} reference episodes. The importance-sampling estimators use the uniform log
alone. The last column is the lesser of DR's and PDIS's errors over the default's.

{table(["Platform", *columns, "Ratio"], errors)}

In the same runs, the share of importance-sampling estimates that were usable, and how often the 95%
intervals of those held the true difference.

{table(["Platform", "Usable", *columns[len(DIRECT) :]], intervals)}"""


if __name__ == "__main__":
    publish("accuracy", measure)
