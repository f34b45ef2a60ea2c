"""Small platforms, a dense oracle that shares no code with the passes, and a way to run."""

from dataclasses import replace

import numpy as np

from perp_ope.adaptive.problem import Problem
from perp_ope.adaptive.strategies.base import Proposal
from perp_ope.adaptive.strategies.paper.knowledge import TransitionBounds
from perp_ope.adaptive.strategies.paper.prune import prune
from perp_ope.core.counts import CUT_OFF, ENDED, Counts, Shape
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.simulator import Simulator

RISK = 0.01


def platform(start, moves, pays):
    """From P [H, S, A, S], whose shortfall ends the episode, and the chance of a reward of 1."""
    ends = np.maximum(1 - moves.sum(axis=-1, keepdims=True), 0)
    after = np.concatenate([ends, moves], axis=-1)[..., None]
    chance = after * np.stack([1 - pays, pays], axis=-1)[..., None, :]
    step, state, action, to, reward = np.nonzero(chance)
    shape, start = Shape(*pays.shape), np.asarray(start, dtype=float)
    return Simulator(
        shape, start, step, state, action, to + ENDED, reward * 1.0, chance[chance > 0]
    )


def skewed(rng, horizon=3, states=5, actions=2):
    """Chances of every order of magnitude down to 1e-9, and some of exactly 0."""
    size = (horizon, states, actions, states)
    weight = 10.0 ** -rng.uniform(0, 9, states) * rng.random(size) * (rng.random(size) < 0.7)
    weight[..., 0] += 0.1
    start = np.append(1.0, 10.0 ** -rng.uniform(0, 9, states - 1))
    moves = 0.95 * weight / weight.sum(axis=-1, keepdims=True)
    return platform(start / start.sum(), moves, rng.random(size[:3]))


def lock(horizon, actions):
    """State 0 is kept by one action a step. Any other falls into state 1 for good."""
    moves = np.zeros((horizon, 2, actions, 2))
    moves[..., 1] = 1
    steps = np.arange(horizon)
    moves[steps, 0, (3 * steps + 1) % actions] = [1, 0]
    return platform([1, 0], moves, np.zeros(moves.shape[:3]))


def figure1():
    """The paper's Figure 1, with ε = 0.01, and its two policies."""
    moves, pays = np.zeros((2, 4, 3, 4)), np.zeros((2, 4, 3))
    moves[0, 0] = [[0, 0.97, 0.02, 0.01], [0, 0, 1, 0], [0, 0, 0, 1]]
    pays[1, 2, 0] = pays[1, 3, 1] = 1
    choices = np.zeros((2, 2, 4), dtype=int)
    choices[1, 1, 2:] = 1
    return platform([1, 0, 0, 0], moves, pays), Policies.of(np.eye(3)[choices])


def random_policies(rng, shape, count, stochastic=False):
    if stochastic:
        return Policies.of(rng.dirichlet(np.full(shape.actions, 0.5), (count, *shape[:2])))
    return Policies.of(np.eye(shape.actions)[rng.integers(shape.actions, size=(count, *shape[:2]))])


def paying(simulator, low, high):
    """The same platform, with `low` and `high` for its rewards of 0 and 1."""
    return replace(simulator, reward=low + (high - low) * simulator.reward)


def tables(simulator):
    """P [H, S, A, S] and r [H, S, A]."""
    cell = (simulator.step, simulator.state, simulator.action)
    moves = np.zeros((*simulator.shape, simulator.shape.states + 1))
    rewards = np.zeros(simulator.shape)
    np.add.at(moves, (*cell, simulator.next_state), simulator.probability)
    np.add.at(rewards, cell, simulator.probability * simulator.reward)
    return moves[..., :-1], rewards


def true_visits(simulator, policy):
    """w [H, S]."""
    moves, _ = tables(simulator)
    visits = [simulator.start]
    for step in range(simulator.shape.horizon - 1):
        visits.append(np.einsum("s,sa,sat->t", visits[-1], policy[step], moves[step]))
    return np.array(visits)


def true_values(simulator, policies, discount=1.0):
    _, rewards = tables(simulator)
    rewards *= discount ** np.arange(len(rewards))[:, None, None]
    dense = [policies.dense(p) for p in range(len(policies))]
    return np.array([np.einsum("hs,hsa,hsa", true_visits(simulator, p), p, rewards) for p in dense])


def true_reach(simulator, allowed=None):
    """W* [H, S]."""
    moves, _ = tables(simulator)
    allowed = np.ones(simulator.shape) if allowed is None else allowed
    reach = []
    for last in range(simulator.shape.horizon):
        value = np.eye(simulator.shape.states)
        for step in reversed(range(last)):
            value = (moves[step] @ value * allowed[step, :, :, None]).max(axis=1)
        reach.append(simulator.start @ value)
    return np.array(reach)


def problem_of(simulator, policies=None, **options):
    shape = simulator.shape
    if policies is None:
        policies = Policies.of(np.full((1, *shape), 1 / shape.actions))
    defaults = {
        "reference": 0,
        "epsilon": 0.1,
        "delta": 0.05,
        "reward_range": (0.0, 1.0),
        "allowed": np.ones(shape, dtype=bool),
    }
    return Problem(shape=shape, policies=policies, **defaults | options)


def censored(simulator, chance):
    """The same platform, where each step that goes on is cut off with that chance."""
    going = simulator.next_state >= 0
    twice = {
        name: np.concatenate([getattr(simulator, name), getattr(simulator, name)[going]])
        for name in ("step", "state", "action", "reward")
    }
    after = np.append(simulator.next_state, np.full(going.sum(), CUT_OFF))
    odds = simulator.probability
    odds = np.append(odds * (1 - chance * going), chance * odds[going])
    return replace(simulator, next_state=after, probability=odds, **twice)


def play(simulator, proposal, rng):
    return simulator.counts(proposal.policy, proposal.episodes, rng)


def pruned(simulator, negligible, rng, **options):
    """Run Prune to its end. Gives each state's reach, all the data, and the number of batches."""
    problem, counts = problem_of(simulator, **options), Counts.empty(simulator.shape)
    for stage in range(50):
        reach = prune(TransitionBounds.of(problem, counts, RISK), negligible, stage)
        if not isinstance(reach, Proposal):
            return reach, counts, stage
        counts += play(simulator, reach, rng)
    raise AssertionError("Prune did not finish")


def rounds(strategy, simulator, rng, answer=lambda episodes: episodes):
    """Run a strategy to its end, yielding the counts of each answer once it has taken them."""
    for _ in range(5000):
        if strategy.finished:
            return
        proposal = strategy.propose()
        counts = simulator.counts(proposal.policy, answer(proposal.episodes), rng)
        strategy.update(proposal, counts)
        yield counts
    raise AssertionError("The run did not finish")
