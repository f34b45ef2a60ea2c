"""How often ordinary logs draw an alarm: those with no fault, and those that mislead."""

from benchmarks.harness import publish, table
from tests.support.alarms import ALARMS, alarms
from tests.support.misleading import CLEAN, ELUSIVE, MISLEADING


def measure(quick: bool) -> str:
    runs, fewer, sizes = (1, 1, [600]) if quick else (50, 10, [1_000, 20_000])
    rows, raised, made = [], 0, 0
    for name, make in CLEAN.items():
        cells, which = [], []
        for size, times in zip(sizes, (runs, fewer), strict=False):
            found = alarms(make, size, times)
            raised, made = raised + found["any"], made + times
            cells.append(f"{found['any']} of {times}")
            which += [f"`{code}`" for code in ALARMS if found[code]]
        rows.append([name, *cells, ", ".join(dict.fromkeys(which))])
    faults = [
        [name, f"`{code}`"]
        + [f"{alarms(make, size, fewer, cross_checks=False)[code] / fewer:.0%}" for size in sizes]
        for name, (code, make) in (MISLEADING | ELUSIVE).items()
    ]
    headers = [f"Size {size:,}" for size in sizes]
    return f"""## Alarms on ordinary logs

Each run is a call of `evaluate` on a fresh log in shuffled rows. The size is about its episodes, or
for totals a day's. These logs have no fault, and {raised / made:.1%} of {made:,} runs raise
any alarm, with the cross-checks.

{table(["Logs", *headers, "Which"], rows)}

Each fault is planted in {fewer} runs of each size. The column that shows it is called `x1`, but for
`done`. The last four can hardly be told from a design.

{table(["Fault", "Warning", *headers], faults)}"""


if __name__ == "__main__":
    publish("ordinary_alarms", measure)
