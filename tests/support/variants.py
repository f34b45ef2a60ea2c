"""Every way to run the model-based estimators, on one small platform."""

from dataclasses import dataclass, replace

import numpy as np

from perp_ope.estimators.tabular.estimator import analyse
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.policies.candidates import Candidates
from tests.support.episodes import cut_off, random_platform, sample_of, uniform


@dataclass(frozen=True)
class Variant:
    method: str = "difference"
    named: bool = True
    reference_log: bool = True
    stationary: bool = False
    cut: bool = False
    discount: float = 1.0
    holes: bool = False
    clustered: bool = False

    def __str__(self):
        changed = (f"{k}={v}" for k, v in vars(self).items() if v != getattr(Variant, k))
        return ",".join(changed) or "default"


VARIANTS = [
    Variant(),
    Variant(method="paper"),
    Variant(method="model"),
    Variant(named=False),
    Variant(named=False, method="paper"),
    Variant(named=False, method="model"),
    Variant(reference_log=False),
    Variant(named=False, reference_log=False),
    Variant(stationary=True),
    Variant(stationary=True, named=False),
    Variant(stationary=True, named=False, reference_log=False),
    Variant(stationary=True, method="model", named=False),
    Variant(stationary=True, method="paper", discount=0.8),
    Variant(cut=True),
    Variant(cut=True, named=False, stationary=True, discount=0.8),
    Variant(cut=True, method="model"),
    Variant(discount=0.7),
    Variant(holes=True, cut=True),
    Variant(holes=True, method="paper"),
    Variant(holes=True, stationary=True, method="model"),
    Variant(clustered=True),
]


class World:
    """A platform, a stochastic reference, and three candidates, one of which has gaps."""

    def __init__(self, variant, seed=0):
        self.variant, self.rng = variant, np.random.default_rng(seed)
        self.platform = random_platform(self.rng, 3, 3, 3, stationary=variant.stationary)
        self.shape = shape = self.platform.shape
        self.reference = np.broadcast_to(self.rng.dirichlet([4, 4, 1], shape.states), shape).copy()
        self.logging = uniform(shape)
        if variant.holes:
            self.logging[:, 0] = self.reference[:, 0] = [0.6, 0.4, 0]
        partial = np.zeros(shape)
        partial[:2, 0, 2] = 1
        deterministic = np.eye(3)[self.rng.integers(3, size=shape[:2])]
        stochastic = self.rng.dirichlet(np.ones(3), shape[:2])
        tables = [partial, deterministic, stochastic]
        self.stated = Policies.of(np.array([*tables, self.reference]))
        self.bounds = ReturnBounds.of(shape.horizon, (0, 1), discount=variant.discount)

    def truth(self):
        """Each exact difference, then the reference's value."""
        baseline = self.reference
        if not (self.variant.named or self.variant.reference_log):
            baseline = self.logging
        tables = [self.stated.dense(p) for p in range(3)] + [baseline]
        policies = Policies.of(np.array(tables)).falling_back_to(3)
        values = self.platform.values(policies, self.variant.discount)
        return np.append(values[:3] - values[3], values[3])

    def logs(self, n):
        played = [self.logging, self.reference][: 1 + self.variant.reference_log]
        logs = [self.platform.episodes(policy, n, self.rng) for policy in played]
        if self.variant.cut:
            logs = [cut_off(log, self.rng, 0.25) for log in logs]
        if self.variant.clustered:
            # Sorting by return makes a cluster's episodes alike, in both logs.
            returns = (np.add.reduceat(log.reward, log.offsets[:-1]) for log in logs)
            ranks = (np.argsort(np.argsort(r, kind="stable")) for r in returns)
            logs = [replace(log, cluster=r // 5) for log, r in zip(logs, ranks, strict=True)]
        return logs

    def run(self, sample):
        v, unseen = self.variant, np.zeros((self.shape.horizon, 0, 4), dtype=np.int32)
        if v.named:
            candidates = Candidates.named(self.stated, unseen, 3)
        else:
            candidates = Candidates.logged(
                self.stated, unseen, sample.baseline, stationary=v.stationary
            )
        return FittedEstimator.of(
            sample, candidates, v.method, stationary=v.stationary, discount=v.discount
        )

    def estimate(self, sample):
        return analyse(self.run(sample), self.bounds)

    def point(self, sample):
        """The estimates alone, by the paper's forward form Σ ⟨r̂, u⟩."""
        run = self.run(sample)
        earned = sum(
            self.variant.discount**t.step * run.model.layers[t.step].reward @ t.flow
            for t in run.traffic()
        )
        return np.append(earned[:-1] - earned[-1], run.reference_value)

    def sample(self, logs):
        return sample_of(self.shape, *logs)
