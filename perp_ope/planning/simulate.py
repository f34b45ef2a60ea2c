"""`perp_ope.simulate`: logs of a policy played on a model."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from perp_ope.core.arrays import Floats
from perp_ope.core.labels import nearest
from perp_ope.data.model_file import ModelFile, ModelSource, read_model
from perp_ope.data.sources import Source
from perp_ope.data.write import log_frame
from perp_ope.errors import InputError, mention
from perp_ope.limits import Limits
from perp_ope.notices import Notice
from perp_ope.options import documented
from perp_ope.options.experiment import SimulationOptions
from perp_ope.policies.rules import compile_rules, read_rules
from perp_ope.policies.rules.compiling import check_covered, find_policy
from perp_ope.tuning import TUNING

UNIFORM = "uniform"


@documented("simulate")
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

    The model is the path of a model file, or the dict that it holds. The state columns that it
    lists as `hidden` shape what happens, but are in neither the log nor the policy.
    """
    return pd.concat(simulated(locals())[0], ignore_index=True)


def simulated(arguments: Mapping[str, Any]) -> tuple[Iterator[pd.DataFrame], tuple[Notice, ...]]:
    """The log in pieces and any warnings about the rules, from the arguments of `simulate`."""
    options = SimulationOptions.of(arguments)
    platform = read_model(arguments["model"], limits=options.limits)
    chances, notices = behaviour_policy(
        platform, options.policy, arguments.get("policies"), options.reference, options.limits
    )
    return play(platform, chances, options.episodes, options.seed), notices


def behaviour_policy(
    platform: ModelFile, policy: str, policies: Source | None, reference: str | None, limits: Limits
) -> tuple[Floats, tuple[Notice, ...]]:
    """The probabilities [H, S, A] of a named policy, and any warnings about the rules."""
    shape, space = platform.shape, platform.space
    rules = None if policies is None else read_rules(policies, limits=limits)
    if policy == UNIFORM and (rules is None or UNIFORM not in rules.names):
        return np.full(shape, 1 / shape.actions), ()
    if rules is None:
        raise InputError(
            f"The policy {policy!r} is not defined. Give the file that has its rules "
            f"({mention('policies')}), or play {UNIFORM!r}."
        )
    index = find_policy(rules, policy)
    default = 0 if reference is None else find_policy(rules, reference)
    stated = compile_rules(rules, space, shape.horizon, reference=None, limits=limits)
    chances = stated.policies.select([index, default]).falling_back_to(1).dense(0)
    occurs = platform.reached(chances[:, :, : shape.actions] > 0)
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
    rng, size = np.random.default_rng(seed), max(TUNING.simulated_rows // len(chances), 1)
    for done in range(0, episodes, size):
        batch = platform.episodes(chances, min(size, episodes - done), rng)
        yield log_frame(batch, platform.space, first_id=done + 1)
