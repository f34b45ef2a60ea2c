"""How often the tests on the data warn of clean logs, and how often they catch a planted fault."""

from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from benchmarks.harness import publish, table
from tests.support.alarms import (
    ALARMS,
    FAINT,
    FAULTS,
    HARD,
    alarms,
    caught,
    clean,
)
from tests.support.paths import TRUTH


def _which(found: Counter) -> str:
    return ", ".join(f"`{code}` {found[code]}" for code in ALARMS if found[code])


def measure(quick: bool) -> str:
    runs, fewer, sizes = (2, 1, [600]) if quick else (60, 30, [600, 20_000])
    cases = [(f"`{name}`", partial(clean, name), n, runs) for name in TRUTH for n in sizes]
    cases += [(name, *case, fewer) for name, case in HARD.items()]
    with ProcessPoolExecutor() as pool:
        false = [alarms(*case, pool.map) for _, *case in cases]
        faults = [
            [name, f"`{code}`", f"{caught(code, make, fewer, pool.map):.0%}"]
            for name, (code, make) in (FAULTS | FAINT).items()
        ]
    rows = [
        [name, f"{episodes:,}", times, f"{found['any'] / times:.1%}", _which(found)]
        for (name, _, episodes, times), found in zip(cases, false, strict=True)
    ]
    overall = sum(found["any"] for found in false) / sum(case[-1] for case in cases)
    return f"""## False alarms and caught faults

Each run is a call of `evaluate`, with the cross-checks, on fresh logs that have no fault. On the
platforms, the episodes are split between a uniform and a reference log. In all,
{overall:.1%} of runs raise any alarm.

{table(["Logs", "Episodes", "Runs", "Any alarm", "Which"], rows)}

Each fault is planted in {fewer} runs of 20,000 episodes. The last is too faint for that many.

{table(["Fault", "Warning", "Caught"], faults)}"""


if __name__ == "__main__":
    publish("alarms", measure)
