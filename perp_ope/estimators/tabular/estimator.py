"""The three tabular estimators, from the fitted model to D̂ and its uncertainty."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from perp_ope.errors import LimitError
from perp_ope.estimators.tabular.attribution import Attribution
from perp_ope.estimators.tabular.by_episode import EpisodeInfluence
from perp_ope.estimators.tabular.cluster_dof import ClusterDof
from perp_ope.estimators.tabular.covariance import covariance
from perp_ope.estimators.tabular.fitted import FittedEstimator, Method
from perp_ope.estimators.tabular.influence import Influence
from perp_ope.estimators.tabular.small_sample import SmallSampleGuard
from perp_ope.estimators.tabular.support import Support, support
from perp_ope.estimators.task import Task
from perp_ope.inference.estimate import Estimate, PseudoOutcomes
from perp_ope.mdp.returns import ReturnBounds


@dataclass(frozen=True, eq=False, kw_only=True)
class TabularEstimate(Estimate):
    """An estimate, and the cells that explain it."""

    attribution: Attribution
    support: Support
    seen_guard: PseudoOutcomes | None = None
    """[P + 1]: about what each difference's guard would be with no stated range."""


def with_pooled_logs(task: Task) -> TabularEstimate:
    """The difference estimator, with r̂ and P̂ from both logs and ŵ from the reference's."""
    return _estimate(task, "difference")


def as_in_the_paper(task: Task) -> TabularEstimate:
    """The difference estimator, with r̂ and P̂ from the behaviour policy's log alone."""
    return _estimate(task, "paper")


def direct_method(task: Task) -> TabularEstimate:
    """The direct method: every value, the reference's too, is that of the fitted model."""
    return _estimate(task, "model")


def _estimate(task: Task, method: Method) -> TabularEstimate:
    options, policies = task.options, len(task.candidates.policies) - 1
    fitted = FittedEstimator.of(
        task.sample,
        task.candidates,
        method,
        stationary=options.stationary,
        discount=options.discount,
    )
    cells = max(layer.listed for layer in fitted.model.layers)
    if cells * policies > options.limits.table:
        raise LimitError(
            f"One step has {cells:,} pairs of state and action, and with {policies:,} policies "
            f"that is beyond the limit of {options.limits.table:,} figures in a table. "
            "Evaluate fewer policies at a time, or raise the limit."
        )
    return analyse(fitted, task.bounds)


def analyse(fitted: FittedEstimator, bounds: ReturnBounds) -> TabularEstimate:
    """Estimate every difference and the reference's value."""
    guard, attribution, crowding = (
        SmallSampleGuard(fitted, bounds),
        Attribution(fitted),
        ClusterDof(fitted, bounds),
    )
    mass = np.empty_like(fitted.value[:-1])
    with ThreadPoolExecutor(1) as pool:
        widening = pool.submit(support, fitted, bounds)
        differences = pool.submit(fitted.differences)
        for traffic in fitted.traffic():
            mass[traffic.step] = traffic.mass
            crowding.add(traffic)
            attribution.add(traffic, *guard.add(traffic))
            del traffic  # So that two steps' tables are never held at once.
    attribution.add_leaps(guard.leaps)
    lacking = widening.result()
    influence = Influence.of(fitted, mass, attribution.parts)
    squares = covariance(influence)
    gaps, values, as_seen = guard.variances(squares.gram)
    return TabularEstimate(
        point=np.append(differences.result()[:-1], fitted.reference_value),
        covariance=squares.gram,
        dof=crowding.dof(squares.dof),
        guard=gaps,
        value_guard=values,
        below=lacking.below,
        above=lacking.above,
        unsupported=lacking.chance[:-1],
        by_episode=EpisodeInfluence(influence),
        attribution=attribution,
        support=lacking,
        seen_guard=as_seen,
    )
