"""A/B/n logs of the bundled platforms, and practical experiments that are told their rows."""

import numpy as np
import pandas as pd

from perp_ope import Experiment
from perp_ope.data.model_file import read_model
from perp_ope.data.write import log_frame
from perp_ope.policies.rules import compile_rules, read_rules
from tests.support.cases import PLATFORMS
from tests.support.paths import MODELS


class Bundled:
    def __init__(self, name):
        self.known, self.rules = (
            read_model(MODELS / f"{name}.json"),
            MODELS / f"{name}.policies.csv",
        )
        self.values, self.epsilon = PLATFORMS[name]["values"], PLATFORMS[name]["epsilon"]
        self.reference, self.space = next(iter(self.values)), self.known.space
        self.compiled = compile_rules(
            read_rules(self.rules), self.space, self.known.shape.horizon, reference=self.reference
        )
        self.options = {"reference": self.reference, "assigned": "variant"}
        self.options["state"] = list(self.space.state_columns)

    def log(self, sizes, rng, first=0):
        """So many episodes of each named policy."""
        parts = []
        for name, size in sizes.items():
            table = self.compiled.policies.dense(self.compiled.names.index(name))
            rows = log_frame(self.known.episodes(table, size, rng), self.space, first)
            parts.append(rows.drop(columns="propensity").assign(variant=name))
            first += size
        return pd.concat(parts, ignore_index=True)

    def experiment(self, **options):
        states = [dict(zip(self.space.state_columns, s, strict=True)) for s in self.space.states]
        sizes = {"actions": self.space.actions, "horizon": self.known.shape.horizon}
        return Experiment(
            self.rules, states=states, **sizes, reward_range=(0, 1), epsilon=self.epsilon, **options
        )

    def table(self, request):
        rules = read_rules(request.policy.assign(policy="request"))
        horizon = self.known.shape.horizon
        return compile_rules(rules, self.space, horizon, reference=None).policies.dense(0)

    def answer(self, experiment, request, rng):
        episodes = self.known.episodes(self.table(request), request.episodes, rng)
        experiment.tell(request.id, log_frame(episodes, self.space))

    def outcome(self, seed, **options):
        experiment, rng = self.experiment(**options), np.random.default_rng(seed)
        while (request := experiment.ask()) is not None:
            self.answer(experiment, request, rng)
        return experiment.result()
