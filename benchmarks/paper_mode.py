"""Paper mode through the public `Experiment`, answered in counts: its picks, cost and time."""

import logging
from statistics import median

from benchmarks.harness import publish, table
from perp_ope.adaptive.strategies.paper.cost import forecast
from perp_ope.adaptive.strategies.paper.schedule import last_epoch
from perp_ope.data.model_file import read_model
from tests.support.paper_runs import DELTA, action_independent, bundled, epochs_run, run
from tests.support.paths import TRUTH


def measure(quick):
    logging.getLogger("perp_ope").setLevel(logging.ERROR)
    cases = {f"`{name}`": bundled(name) for name in (["figure1"] if quick else TRUTH)}
    if not quick:
        cases["Transitions ignore the action"] = action_independent()
    count, rows = 1 if quick else 3, []
    for name, (model, policies, epsilon) in cases.items():
        runs = [run(model, policies, epsilon, seed) for seed in range(count)]
        middle = sorted(runs, key=lambda one: one.outcome.episodes)[count // 2]
        outcome, shape = middle.outcome, read_model(model).simulator.shape
        epochs = epochs_run(outcome)
        rows.append(
            [
                name,
                f"{sum(one.regret > epsilon for one in runs)} of {count}",
                f"{epochs} of {last_epoch(epsilon)}",
                f"{outcome.episodes:.1e}",
                f"{forecast(shape, len(outcome.estimates), DELTA / 2, epochs):.1e}",
                f"{middle.expected:.1e}",
                len(outcome.history),
                f"{median(one.seconds for one in runs):.1f}",
            ]
        )
    header = ["Platform", "Wrong picks", "Epochs", "Episodes", "Forecast for those epochs"]
    header += ["`expected_episodes`", "Requests", "Seconds"]
    return (
        "## Paper mode\n\n"
        f'Whole runs of `Experiment(mode="paper")` at δ = {DELTA}, each request answered with a '
        "frame of simulated counts. Figures are the median run's. `expected_episodes` is stated "
        "before the first request and covers all the epochs, so it is too high where a clear "
        "winner ends the run early. `segments` is a contextual bandit.\n\n" + table(header, rows)
    )


if __name__ == "__main__":
    publish("paper_mode", measure)
