"""What `stationary` and `return_range` declare of a platform, checked against a model of it."""

import numpy as np

from perp_ope.adaptive.setup import Setup
from perp_ope.core.arrays import Flags
from perp_ope.data.model_file import ModelFile, reached
from perp_ope.errors import InputError, mention
from perp_ope.mdp.fit import fit
from perp_ope.mdp.simulator import Simulator
from perp_ope.notices import Notice

_ROUNDING = 1e-6
"""The share of a range that is put down to how a model's numbers were written."""


def check_model(setup: Setup, known: ModelFile) -> list[Notice]:
    """Refuse a return range that the model breaks, and warn of steps that are not alike.

    Only what an experiment can come upon counts.
    """
    problem, platform, allowed = (
        setup.problem,
        known.latent,
        setup.problem.allowed[:, known.observed],
    )
    live = reached(platform, allowed)[:, :, None] & allowed
    if problem.return_range is not None:
        (low, high), (least, most) = problem.return_range, _returns(platform, live)
        if max(low - least, most - high) > _ROUNDING * (high - low):
            raise InputError(
                f"{mention('return_range')} is {problem.return_range}, but the model's episodes "
                f"pay from {least:g} to {most:g}. Widen it."
            )
    return _unlike_steps(setup, known, live) if problem.stationary else []


def _returns(platform: Simulator, live: Flags) -> tuple[float, float]:
    """The least and the most that an episode can pay."""
    horizon, states, _ = platform.shape
    possible = live[platform.step, platform.state, platform.action] & (platform.probability > 0)
    signs = np.array([-1.0, 1.0])
    later = np.zeros((states, 2))
    for step in reversed(range(horizon)):
        here = possible & (platform.step == step)
        after = platform.next_state[here]
        paid = platform.reward[here, None] * signs + np.where(after[:, None] < 0, 0.0, later[after])
        later = np.full((states, 2), -np.inf)
        np.maximum.at(later, platform.state[here], paid)
    least, most = later[platform.start > 0].max(axis=0) * signs + 0.0
    return float(least), float(most)


def _unlike_steps(setup: Setup, known: ModelFile, live: Flags) -> list[Notice]:
    platform = known.latent
    law = platform.law()
    shared = fit(law.select(live[law.step, law.state, law.action]), stationary=True).complete()
    low, high = setup.problem.reward_range
    gap = np.zeros(live.shape)
    for step, (own, usual) in enumerate(zip(platform.model().layers, shared.layers, strict=True)):
        apart = np.abs(own.reward - usual.reward) / (high - low)
        if step < len(live) - 1:
            apart += abs(own.transition - usual.transition).sum(axis=1)
        gap[step] = apart.reshape(live.shape[1:]) * live[step]
    if gap.max() <= _ROUNDING:
        return []
    _, state, action = np.argwhere(gap == gap.max())[0]
    state = known.observed[state]
    return [
        Notice(
            "not_markov",
            "The model's steps differ, though the stationary option treats them as one: most of "
            f"all in {setup.space.describe(state)} with action {setup.space.actions[action]}. The "
            "experiment would look cheaper than it is, and its risk delta would not hold. Leave "
            "that option out.",
        )
    ]
