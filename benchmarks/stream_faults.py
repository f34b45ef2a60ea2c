"""Differences-in-Q on rental markets that break its assumptions."""

from collections import defaultdict

import numpy as np
import pandas as pd

import perp_ope
from benchmarks.harness import publish, table
from benchmarks.streams import HEADER, scored
from tests.support.streams import Market

STEPS = 200_000
SLOW, BUSY = Market(20, 1), Market(20, 3)


def measure(quick: bool) -> str:
    logs, results = 2 if quick else 100, defaultdict(list)
    slow, busy = (market.value(1) - market.value(0) for market in (SLOW, BUSY))
    step = np.arange(STEPS)
    for seed in range(logs):
        log = BUSY.log(STEPS, seed)
        shifting = pd.concat([SLOW.log(STEPS // 2, logs + seed), log[STEPS // 2 :]])
        shifting["season"] = step >= STEPS // 2
        cases = {
            "The state is cut into three bins": (log, {"bin": "state=9,13"}, busy),
            "2,000 runs of 100 steps": (log.assign(episode=step // 100), {}, busy),
            "Demand triples halfway": (shifting, {}, (slow + busy) / 2),
            "The same, with `period`": (shifting, {"period": "season"}, (slow + busy) / 2),
        }
        for name, (rows, options, truth) in cases.items():
            found = perp_ope.evaluate(rows, stream=True, reference="0", **options)
            results[name, truth].append(found)
    lines = [
        [name, *scored(found, 1, truth, relative=True)] for (name, truth), found in results.items()
    ]
    return f"""## Streams that break the assumptions

The smallest of the [rental markets](streams.md), with a fair coin, over {logs} logs of {STEPS:,}
steps. Where demand changes, the gain is the mean of the two halves' gains.

{table(["Case", *HEADER], lines)}"""


if __name__ == "__main__":
    publish("stream_faults", measure)
