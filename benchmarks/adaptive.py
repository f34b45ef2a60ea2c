"""Episodes and wrong picks of the practical experiment, beside three baselines."""

from dataclasses import replace
from math import log

import numpy as np
from scipy.stats import gmean

from benchmarks.harness import IMAGES, publish, table
from perp_ope import plan
from perp_ope.adaptive.design import Objective, solve
from perp_ope.adaptive.strategies.practical.influence import exposure
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.core.counts import ENDED
from perp_ope.mdp.simulator import Simulator
from perp_ope.planning.forecast import EvenSplit, arms, forecast
from tests.support.cases import Case, UniformLogging, bundled, repeat, return_law
from tests.support.paths import MODELS, TRUTH


class Pedel(PracticalStrategy):
    """A design on each open policy's own visits, Σ φ² / N, and not on their differences."""

    def allocate(self, objective):
        look = self.look
        flow = self.knowledge.influence_bounds.flow[:, :, [*look.rivals, look.verdict.leader]]
        margin = self.problem.epsilon - np.append(look.gaps.estimate, look.gaps.estimate.max())
        visits = np.vstack([self.knowledge.terms.gather(flow), np.zeros(len(margin))])
        return super().allocate(replace(objective, weights=((visits / margin) ** 2).T))


def as_arms(made):
    """What an A/B/n test sees: each episode is one draw of its policy's return."""
    problem, policies = arms(made.problem), made.problem.policies
    laws = [return_law(made.platform, policies.dense(p)) for p in made.problem.distinct()[0]]
    rows = [(arm, *outcome) for arm, law in enumerate(laws) for outcome in law.items()]
    arm, reward, chance = map(np.array, zip(*rows, strict=True))
    zero = np.zeros_like(arm)
    platform = Simulator(problem.shape, np.ones(1), zero, zero, arm, zero + ENDED, reward, chance)
    return Case(platform, problem)


def oracle_bound(made):
    """2 kl(δ, 1 − δ) · min_λ max_π Σ (v / λ) / (gap + ε)² on the true model."""
    problem, strategy = made.problem, PracticalStrategy(made.problem)
    forecast(strategy, made.platform)
    known = strategy.knowledge
    gaps = known.gaps(np.arange(len(known.values)), int(known.values.argmax()))
    weights = (gaps.variance / (problem.epsilon - gaps.estimate) ** 2).T
    goal = Objective(weights, np.zeros(len(gaps.rows)), 1.0, exposure(problem.shape, False))
    cost = solve(known.model, goal, problem.allowed, iterations=1000, tolerance=0.003).cost
    return 2 * (1 - 2 * problem.delta) * log(1 / problem.delta - 1) * cost


METHODS = {
    "Practical mode": lambda made, runs: repeat(made, runs),
    "PEDEL-style design": lambda made, runs: repeat(made, runs, Pedel),
    "Uniform logging": lambda made, runs: repeat(made, runs, UniformLogging),
    "Sequential A/B/n": lambda made, runs: repeat(as_arms(made), runs, EvenSplit),
}


def chart(results, bounds):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    rows = np.arange(len(results))
    axes.scatter(bounds.values(), rows, marker="|", s=220, color="black", label="Oracle bound")
    styles = zip(("#0b62d6", "#c76b00", "#2a8a5c", "#777777"), "oDs^", strict=True)
    for place, (method, (colour, marker)) in enumerate(zip(METHODS, styles, strict=True)):
        low, middle, high = np.transpose(
            [np.percentile(runs[method].episodes, [25, 50, 75]) for runs in results.values()]
        )
        spread, at = (middle - low, high - middle), rows + 0.15 * (place - 1.5)
        axes.errorbar(middle, at, xerr=spread, fmt=marker, ms=5, color=colour, label=method)
    axes.set(xscale="log", xlabel="Episodes to finish (median and quartiles)")
    axes.set_yticks(rows, list(results))
    axes.invert_yaxis()
    axes.grid(axis="x", color="#e4e4e4")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9, columnspacing=1)
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / "adaptive.png", dpi=130)


def measure(quick):
    runs = 2 if quick else 200
    results, bounds, costs, plans = {}, {}, [], []
    for name in ("figure1", "jackpot") if quick else TRUTH:
        made = bundled(name)
        found = results[name] = {method: run(made, runs) for method, run in METHODS.items()}
        ours, *_, abn = found.values()
        bounds[name] = oracle_bound(made)
        cells = [f"{each.median:,.0f} ({each.wrong:.1%})" for each in found.values()]
        costs.append(
            [f"`{name}`", len(made.problem.policies), *cells, f"{abn.median / ours.median:.1f}"]
        )
        files = {"model": MODELS / f"{name}.json", "policies": MODELS / f"{name}.policies.csv"}
        planned = plan(**files, epsilon=made.problem.epsilon)
        plans.append(
            [
                f"`{name}`",
                f"{np.median(ours.rounds):.0f}",
                f"{bounds[name]:,.0f}",
                f"{ours.median / bounds[name]:.2f}",
                f"{planned.episodes:,} ({planned.episodes / ours.median:.2f})",
                f"{planned.abn_episodes:,} ({planned.abn_episodes / abn.median:.2f})",
            ]
        )
    if not quick:
        chart(results, bounds)
    overall = gmean([results[name]["Practical mode"].median / bounds[name] for name in results])
    header = ["Platform", "Rounds", "Oracle bound", "Median ÷ bound", "Forecast", "A/B/n forecast"]
    return f"""## Adaptive experiments

Median episodes to finish over {runs} runs at δ = 0.05, with the share of picks more than ε from
the best. All four use the same boundary, guard and batch sizes. The PEDEL-style design and
uniform logging change only the traffic, and A/B/n sees only each episode's return.

{table(["Platform", "Policies", *METHODS, "A/B/n ÷ practical"], costs)}

![Episodes by platform and method](../images/adaptive.png)

The oracle bound is 2 kl(δ, 1 − δ) · min_λ max_π Σ(v/λ)/(gap + ε)² on the true model, a Gaussian
approximation to the least that any method needs. Practical mode takes {overall:.2f} times it, as a
geometric mean. The forecasts are `plan`'s, with their ratio to the measured median.

{table(header, plans)}
"""


if __name__ == "__main__":
    publish("adaptive", measure)
