"""Wrong picks of live experiments whose users take days, and whose events come in any order."""

import gc
import json
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.harness import publish, table
from tests.support.live_users import FATIGUE, QUICK_AND_PATIENT, buyer, reader, site
from tests.support.paths import MODELS
from tests.support.slow_users import BUYS


def _run(*story: Any) -> dict[str, Any]:
    with TemporaryDirectory() as folder, site(Path(folder)) as opened:
        return opened.run(*story)


def measure(quick: bool) -> str:
    runs, rows = 2 if quick else 100, []
    fatigue = json.loads((MODELS / "hidden_truth.json").read_text())["fatigue"]["values"]
    stories = (
        ("`quick` and `patient`", QUICK_AND_PATIENT, buyer, 30, {n: BUYS[n][0] for n in BUYS}),
        ("`fatigue`", FATIGUE, reader, 300, fatigue),
    )
    for name, request, user, a_day, values in stories:
        with ProcessPoolExecutor(initializer=gc.freeze) as pool:  # As the server does.
            outcomes = list(pool.map(partial(_run, request, user, a_day), range(runs)))
        bad = [p for p in values if values[p] < max(values.values()) - request["epsilon"]]
        trailing = [max(values.values()) - values[o["best"]] for o in outcomes]
        covered = sum(
            low <= values[o["best"]] - values[o["reference"]] <= high
            for o in outcomes
            for low, high in [o["gain"]["interval"]]
        )
        rows.append(
            (
                name,
                request["epsilon"],
                f"{len(bad)} of {len(values)}",
                a_day,
                sum(o["status"] == "finished" for o in outcomes),
                sum(o["best"] in bad for o in outcomes),
                f"{max(trailing):.3f}",
                covered,
                f"{median(o['episodes'] for o in outcomes):,.0f}",
                f"{median(o['days'] for o in outcomes):.0f}",
            )
        )
    header = ["Story", "ε", "Wrong policies", "New users a day", "Finished", "Wrong picks"]
    header += ["Worst pick trails by", "Gain's interval holds"]
    header += ["Median episodes scored", "Median days"]
    return f"""
## Live traffic: wrong picks

{runs} runs of each story at δ = 0.05, through the service's own join and looks, on a clock that is
moved by hand. Users take one step a day. Events arrive shuffled and up to a day late, and a tenth
of them twice. 1% of rewards and ends, and 0.01% of decisions, come after their window has closed.

{table(header, rows)}
"""


if __name__ == "__main__":
    publish("live_errors", measure)
