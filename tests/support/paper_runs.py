"""Whole runs in paper mode."""

import json
import time
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

import perp_ope
from perp_ope.data.model_file import read_model
from perp_ope.data.write import counts_frame
from perp_ope.policies.rules import compile_rules, read_rules
from tests.support.paths import MODELS, TRUTH

DELTA = 0.05


@dataclass(frozen=True)
class PaperRun:
    outcome: object
    expected: int
    """What the experiment said before its first request."""
    regret: float
    seconds: float


def bundled(name):
    """A model of datasets/, its policies and its ε."""
    model = json.loads((MODELS / f"{name}.json").read_text())
    return model, MODELS / f"{name}.policies.csv", TRUTH[name]["epsilon"]


def action_independent():
    """Four steps and five states, whose transitions ignore the action, and ten random policies."""
    rng = np.random.default_rng(0)
    moves, pays = rng.dirichlet(np.ones(5), 5), rng.random((5, 3))
    outcomes = [
        {
            "step": "*",
            "state": f"s{state}",
            "action": f"a{action}",
            "next_state": f"s{after}",
            "reward": reward,
            "probability": moves[state, after] * chance,
        }
        for (state, action), pay in np.ndenumerate(pays)
        for after in range(5)
        for reward, chance in ((1, pay), (0, 1 - pay))
    ]
    policies = [
        {"policy": f"p{policy}", "step": step + 1, "state": f"s{state}", "action": f"a{action}"}
        for (policy, step, state), action in np.ndenumerate(rng.integers(3, size=(10, 4, 5)))
    ]
    return {"horizon": 4, "start": {"s0": 1.0}, "outcomes": outcomes}, policies, 0.01


def run(model, policies, epsilon, seed, resume=lambda experiment: experiment):
    """One whole experiment. `resume` may swap the experiment for a copy before each answer."""
    known, rules = read_model(model), read_rules(policies)
    space, platform = known.space, known.simulator
    states = pd.Index([state for (state,) in space.states])
    actions, rng = pd.Index(space.actions), np.random.default_rng(seed)
    began = time.perf_counter()
    experiment = perp_ope.Experiment(
        policies,
        states=list(states),
        actions=list(actions),
        horizon=platform.shape.horizon,
        reward_range=(0, 1),
        epsilon=epsilon,
        delta=DELTA,
        mode="paper",
    )
    expected = experiment.result().expected_episodes
    while (request := experiment.ask()) is not None:
        rows, policy = request.policy, np.zeros(platform.shape)
        where = states.get_indexer(rows["state"]), actions.get_indexer(rows["action"])
        policy[rows["step"] - 1, *where] = rows["probability"]
        counts = platform.counts(policy, request.episodes, rng)
        experiment = resume(experiment)
        experiment.tell(request.id, counts_frame(counts, space))
    outcome, seconds = experiment.result(), time.perf_counter() - began
    compiled = compile_rules(rules, space, platform.shape.horizon, reference=rules.names[0])
    values = platform.values(compiled.policies)
    return PaperRun(
        outcome, expected, values.max() - values[rules.names.index(outcome.best)], seconds
    )


def epochs_run(outcome):
    """The estimates change once an epoch."""
    centres = [{e.policy: e.difference for e in played.estimates} for played in outcome.history]
    return sum(not now.items() <= was.items() for was, now in pairwise(centres))
