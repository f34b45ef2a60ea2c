"""`perp_ope.simulate`: logs of a policy played on a model."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
import pandas as pd

from perp_ope.data.labels import nearest
from perp_ope.data.model_file import ModelFile, ModelSource, reached, read_model
from perp_ope.data.rules import compile_rules, read_rules
from perp_ope.data.rules.compiling import check_covered, find_policy
from perp_ope.data.sources import Source
from perp_ope.data.write import log_frame
from perp_ope.errors import InputError, Notice
from perp_ope.limits import Limits
from perp_ope.mdp.arrays import Floats

UNIFORM = "uniform"
_ROWS = 500_000
"""About how many rows are held at a time. The log that a seed gives depends on it."""


def simulate(
    model: ModelSource,
    *,
    policy: str = UNIFORM,
    policies: Source | None = None,
    reference: str | None = None,
    episodes: int,
    seed: int = 0,
    limits: Limits = Limits(),
) -> pd.DataFrame:
    """Play a policy on a model, and return the log, with each action's propensity.

    Args:
        model: The path of a model file, or the dict that it holds.
        policy: A name among `policies`, or `uniform` for every action with the same chance.
        policies: Policies as rules.
        reference: The policy that decides where `policy` has no rule. By default, the first.
        episodes: How many episodes to play.
        seed: The same seed gives the same log.
        limits: The sizes beyond which input is refused.

    Raises:
        InputError: With the file, place and cure.
    """
    platform = read_model(model, limits=limits)
    chances, _ = behaviour(platform, policy, policies, reference, limits)
    return pd.concat(play(platform, chances, episodes, seed), ignore_index=True)


def behaviour(
    platform: ModelFile, policy: str, policies: Source | None, reference: str | None, limits: Limits
) -> tuple[Floats, tuple[Notice, ...]]:
    """The probabilities [H, S, A] of a named policy, and any warnings about the rules."""
    shape, space = platform.simulator.shape, platform.space
    rules = None if policies is None else read_rules(policies, limits=limits)
    if policy == UNIFORM and (rules is None or UNIFORM not in rules.names):
        return np.full(shape, 1 / shape.actions), ()
    if rules is None:
        raise InputError(
            f"The policy {policy!r} is not defined. Give the file that has its rules (--policies), "
            f"or play {UNIFORM!r}."
        )
    index = find_policy(rules, policy)
    default = 0 if reference is None else find_policy(rules, reference)
    stated = compile_rules(rules, space, shape.horizon, reference=None, limits=limits)
    chances = stated.policies.select([index, default]).falling_back_to(1).dense(0)
    occurs = reached(platform.simulator, chances[:, :, : shape.actions] > 0)
    if len(unknown := np.flatnonzero(chances[occurs][:, shape.actions :].any(axis=0))):
        action = stated.space.actions[shape.actions + unknown[0]]
        raise InputError(
            f"{rules.table.where(rules.action.first_row(rules.action.texts.index(action)))}, "
            f"column {rules.action.name!r}: the model has no action {action!r}. Use one that it "
            f"has, such as {nearest(action, space.actions) or list(space.actions[:5])}."
        )
    check_covered(rules, default, space, occurs & ~chances.any(axis=2))
    return chances[:, :, : shape.actions], stated.notices


def play(platform: ModelFile, chances: Floats, episodes: int, seed: int) -> Iterator[pd.DataFrame]:
    """The log in pieces of whole episodes, so that it need not fit in memory."""
    for name, value, least in (("episodes", episodes, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}. Give a whole number from {least} up.")
    rng, size = np.random.default_rng(seed), max(_ROWS // len(chances), 1)
    for done in range(0, episodes, size):
        batch = platform.simulator.episodes(chances, min(size, episodes - done), rng)
        yield log_frame(batch, platform.space, first_id=done + 1)
