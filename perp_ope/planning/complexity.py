"""The paper's measures of how hard a problem is, on a known model."""

import numpy as np

from perp_ope.adaptive.design import Objective, evenly, policy_of, solve
from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.paper.learner import through
from perp_ope.adaptive.strategies.paper.reference import disagreement
from perp_ope.core.arrays import Floats
from perp_ope.mdp.model import Model
from perp_ope.mdp.passes import forward, state_values
from perp_ope.results.planning import Complexity

_PASSES = 20_000
"""About how many one-step backward passes a measure may take, so that long horizons stay quick."""


def complexity(problem: Problem, model: Model) -> Complexity:
    """The measures for rewards in [0, 1]. Any other range is scaled to a width of 1."""
    policies = problem.policies.select(problem.distinct()[0])
    if len(policies) == 1:
        return Complexity(0.0, 0.0, 0.0)
    values = model.start @ state_values(model, policies)[0]
    best, gaps = int(values.argmax()), values.max() - values
    gaps = np.maximum(gaps, max(problem.epsilon, np.sort(gaps)[1]))
    low, high = problem.reward_range
    unit = 1.0 if low >= 0 and high <= 1 else high - low

    rho = pedel = 0.0
    visits = np.zeros(model.shape)
    for step, _, flow in forward(model, policies):
        scale = unit * model.discount**step / gaps
        visits[step] = flow.mean(axis=1).reshape(model.shape[1:])
        rho += _least(problem, model, visits[: step + 1], (flow - flow[:, [best]]) * scale)
        pedel += _least(problem, model, visits[: step + 1], flow * scale)
    reference_cost = model.shape.horizon * disagreement(model, policies)[best] / gaps**2
    return Complexity(rho, float(reference_cost.max()), pedel)


def _least(problem: Problem, model: Model, visits: Floats, directions: Floats) -> float:
    """min_λ max_k Σ_cells directions² / λ at the last step of `visits`, the candidates' traffic."""
    steps = len(visits)
    allowed = problem.allowed[:steps]
    start = 0.8 * policy_of(visits, evenly(allowed)) + 0.2 * evenly(allowed)
    start[-1] = policy_of(np.linalg.norm(directions, axis=1).reshape(start.shape[1:]), start[-1])
    goal = Objective.of_norms(directions, steps - 1, np.zeros(len(directions)), 1.0)
    iterations = min(max(_PASSES // model.shape.horizon**2, 20), 1000)
    return solve(
        through(model, steps - 1),
        goal,
        allowed,
        start=start,
        iterations=iterations,
        tolerance=0.005,
    ).cost
