"""Whether practical mode is right or has warned, when it is told rows, and what that costs."""

import numpy as np

from benchmarks.harness import publish, table
from perp_ope.adaptive.answer import Answer
from perp_ope.diagnostics.dose_response import DoseSums
from perp_ope.diagnostics.markov import LagStatistics
from tests.support.assigned import Bundled

PLATFORMS = {"fatigue": 200, "figure1": 100, "winback": 100, "scattered": 100, "rentals": 40}


def outcome(made, run):
    """The answers are made as the reader would make them, without a log in between."""
    experiment, rng, shape = made.experiment(), np.random.default_rng([1, run]), made.known.shape
    while (request := experiment.ask()) is not None:
        rows = made.known.episodes(made.table(request), request.episodes, rng)
        memory, doses = LagStatistics.of(rows, shape), DoseSums.of(rows, shape, (0, 1))
        experiment.tell(request.id, Answer(rows.counts(shape), memory, True, doses=doses))
    return experiment.result()


def figures(name, runs):
    made = Bundled(name)
    found, best = [outcome(made, run) for run in range(runs)], max(made.values.values())
    wrong = np.array([best - made.values[own.best] > made.epsilon for own in found])
    warned = np.array(["no longer holds" in own.assumes[0] for own in found])
    picked = [
        next(r.total_episodes for r in own.history if r.regret_bound <= made.epsilon)
        for own in found
    ]
    shares = (f"{flags.mean():.1%}" for flags in (wrong, warned, warned | ~wrong))
    sizes = (f"{np.median(x):,.0f}" for x in (picked, [own.episodes for own in found]))
    return [f"`{name}`", runs, *shares, *sizes]


def measure(quick):
    rows = [figures(name, 2 if quick else runs) for name, runs in PLATFORMS.items()]
    header = ["Platform", "Runs", "Wrong", "Warned", "Right or warned", "To the pick", "To the end"]
    return f"""## Practical mode's checks

Experiments at δ = 0.05 that are told rows. `fatigue` has a hidden state, and the others break no
assumption. "Warned" is that the risk no longer holds. The last two columns are median episodes:
until the pick is known, and with those that follow up a hint of carry-over.

{table(header, rows)}
"""


if __name__ == "__main__":
    publish("monitor", measure)
