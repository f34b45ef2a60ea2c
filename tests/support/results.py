"""Evaluations of several kinds, to be displayed."""

from functools import cache

import numpy as np
import pandas as pd

import perp_ope
from tests.support.paths import EXAMPLE

AWKWARD = [
    "<script>document.title='changed'</script>",
    "</svg><img src=x>&amp;",
    "$5 off, or $\\frac{9$",
    "[bold red]x[/] :smile: \x1b[2J\u202e",
    '=HYPERLINK("x")',
    "a;@SUM(1)",
    "価格を下げる",
    "{{ 7 * 7 }} " + "long" * 30,
]


@cache
def example():
    """The rentals example, evaluated."""
    return perp_ope.evaluate(
        EXAMPLE / "explore.csv",
        EXAMPLE / "policies.csv",
        reference_logs=EXAMPLE / "production.csv",
        reference="production",
        state=["rooms", "demand"],
        reward_range=(0, 1),
    )


def bandit(pays, rows=400, scale=1.0, **options):
    """One policy for each action in `pays`, of which the first is the reference."""
    rng = np.random.default_rng(0)
    action = np.tile(list(pays), rows)
    reward = scale * (rng.random(len(action)) < np.tile(list(pays.values()), rows))
    rules = [{"policy": name, "action": name} for name in [*pays, *options.pop("unlogged", ())]]
    log = pd.DataFrame({"action": action, "reward": reward})
    return perp_ope.evaluate(log, rules, reference=next(iter(pays)), **options)


@cache
def awkward():
    """The same awkward text as policies, states and actions."""
    rng = np.random.default_rng(0)
    state, action = rng.choice(AWKWARD, (2, 900))
    log = pd.DataFrame({"state": state, "action": action, "reward": action == AWKWARD[0]})
    rules = [{"policy": text, "action": text} for text in AWKWARD]
    return perp_ope.evaluate(log, [*rules, {"policy": "new", "action": "<b>never</b>"}])


@cache
def crowded():
    """500 policies, each of which changes one step."""
    rng = np.random.default_rng(0)
    rules = [("production", "*", "*", "*", "list")] + [
        (f"variant_{n}", f"{rng.integers(1, 8)}..", f"{rng.integers(1, 5)}..", demand, action)
        for n, (demand, action) in enumerate(
            zip(
                rng.choice(["slow", "busy"], 499),
                rng.choice(["discount", "premium"], 499),
                strict=True,
            )
        )
    ]
    return perp_ope.evaluate(
        EXAMPLE / "explore.csv",
        pd.DataFrame(rules, columns=["policy", "step", "rooms", "demand", "action"]),
        reference="production",
        state=["rooms", "demand"],
        cross_checks=True,
    )
