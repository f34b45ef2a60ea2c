"""What a round of the robust experiment costs, as the episodes told grow."""

from time import process_time

import numpy as np
import pandas as pd

from benchmarks.harness import publish, table
from perp_ope.core.labels import Space
from perp_ope.data.write import log_frame
from perp_ope.hosting import HostedExperiment
from tests.support.cases import case, coin, platform_of

STATES, ACTIONS, STEPS, CANDIDATES, ANSWER = 20, 4, 10, 100, 1000


def crowded(rng):
    """Candidates that change 3% of the reference's rules, and are too close for any to drop out."""
    moves = rng.dirichlet(np.full(STATES, 0.3), (STATES, ACTIONS))
    pays = 0.4 * rng.random((STATES, 1)) + np.full(ACTIONS, 0.3)
    outcomes = [
        outcome
        for (state, action, after), share in np.ndenumerate(moves[:, [0] * ACTIONS])
        for outcome in coin(state, action, pays[state, action], after, share)
    ]
    size = (CANDIDATES, STEPS, STATES)
    played = np.where(rng.random(size) < 0.03, rng.integers(1, ACTIONS, size), 0)
    return case(platform_of(STEPS, np.full(STATES, 1 / STATES), outcomes), played, 1e-4), played


def measure(quick):
    rng = np.random.default_rng(0)
    made, played = crowded(rng)
    space = Space.of(["state"], [(str(s),) for s in range(STATES)], map(str, range(ACTIONS)))
    rules = [
        {"policy": f"p{p}", "step": step + 1, "state": state, "action": action}
        for (p, step, state), action in np.ndenumerate(played)
    ]
    settings = {"actions": space.actions, "horizon": STEPS, "reward_range": (0, 1), "epsilon": 1e-4}
    experiment = HostedExperiment(rules, mode="robust", **settings)

    def answer(episodes):
        shares, logs, first = experiment.ask().shares, [], 1
        for name, count in zip(shares, rng.multinomial(episodes, [*shares.values()]), strict=True):
            if count:
                rows = made.platform.episodes(
                    made.problem.policies.dense(int(name[1:])), count, rng
                )
                logs.append(log_frame(rows, space, first))
                first += count
        return experiment.reader.read(pd.concat(logs, ignore_index=True))

    rows = []
    for told in (2_000, 6_000) if quick else (2_000, 20_000, 200_000):
        # A late answer renews nothing, so the round that is timed has to refit and reallocate.
        request, bulk = experiment.ask(), answer(told - experiment.result().episodes)
        experiment.advance()
        marks = [process_time()]
        experiment.tell_late(request.id, bulk)
        marks.append(process_time())
        request, last = experiment.ask(), answer(ANSWER)
        marks.append(process_time())
        experiment.tell(request.id, last)
        arms = len(experiment.ask().shares)
        marks.append(process_time())
        saved = experiment.to_json()
        HostedExperiment.from_json(saved)
        marks.append(process_time())
        scoring, _, planning, saving = np.diff(marks)
        figures = [f"{planning:.2f}", f"{saving:.2f}", f"{len(saved) / 1e6:.1f}"]
        rows.append([f"{told:,}", arms, *figures, f"{1e6 * scoring / bulk.episodes:.0f}"])
    header = ["Episodes told", "Arms", "A round (s)", "Save and load (s)", "Saved (MB)"]
    return f"""## The cost of a robust round

CPU time with {CANDIDATES} candidates, {STEPS} steps, {STATES} unlisted states and {ACTIONS}
actions. A round takes in {ANSWER:,} episodes that have been read, refits the model, sets the shares
and writes the next request.

{table([*header, "Scoring (µs an episode)"], rows)}
"""


if __name__ == "__main__":
    publish("robust_timing", measure)
