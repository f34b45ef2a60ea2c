"""Covariate balance: a state column that was measured after the action, and so is a mediator.

Actions may be chosen by the state, so imbalance alone is no fault. It is one where a split is
stated, and suspect where the column also settles the reward of an evenly split one-step log.
"""

from functools import partial

import numpy as np
from scipy.special import chdtrc

from perp_ope.core.arrays import Flags, Floats, Ints, total
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes, Sample
from perp_ope.core.labels import Space
from perp_ope.diagnostics.segments import bennett
from perp_ope.diagnostics.split import first_actions, is_split_of_actions
from perp_ope.errors import mention
from perp_ope.inference.cluster_covariance import cluster_covariance
from perp_ope.notices import Notice, listed, severe
from perp_ope.options.evaluation import EvaluationOptions

_LEVEL = 0.001
_FEWEST_ROWS = 100
"""So many rows with one reward show that their state settles it."""


def state_after_action(sample: Sample, space: Space, options: EvaluationOptions) -> Notice | None:
    """The state columns whose first values differ by action, where the design rules that out."""
    columns = space.state_columns[: len(space.state_columns) - bool(options.period)]
    if not columns or options.available or options.assigned:
        return None
    is_stated = is_split_of_actions(sample, options)
    if not is_stated and (options.period or not _looks_like_a_plain_test(sample)):
        return None
    first, suspects = sample.logging.select(sample.logging.step == 0), []
    for place, column in enumerate(columns):
        value = np.unique([state[place] for state in space.states], return_inverse=True)[1]
        if (is_stated or _settles_the_reward(first, value[first.state])) and _is_unbalanced(
            sample, first, value, _LEVEL / len(columns)
        ):
            suspects.append(column)
    if not suspects:
        return None
    why, otherwise = (
        ("than the stated split allows", f", and leave out {mention('split')}")
        if is_stated
        else ("than chance allows, and at some value the reward never varies", "")
    )
    notice = Notice(
        "state_after_action",
        f"Some state columns may have been measured after the action: {listed(suspects, repr)}. "
        f"They differ by action more {why}. Comparing actions within what they caused hides their "
        f"effect, so leave that out of {mention('state')}. If it was known before, and the actions "
        f"were chosen by it, keep it{otherwise}.",
    )
    return severe(notice) if is_stated else notice


def _looks_like_a_plain_test(sample: Sample) -> bool:
    """One step, no propensities, and actions whose sizes fit an even split."""
    if sample.logging.shape.horizon > 1 or sample.propensities:
        return False
    sizes = first_actions(sample.logging)
    if len(sizes := sizes[sizes > 0]) < 2:
        return False
    return bool(chdtrc(len(sizes) - 1, len(sizes) * sizes.var() / sizes.mean()) > _LEVEL)


def _settles_the_reward(first: Counts, value: Ints) -> bool:
    """Whether every row of some common value has the log's least reward, unlike other rows."""
    least = first.reward_min.min()
    rows, paying = total(value, first.count, 0), total(value, 1.0 * (first.reward_max > least), 0)
    return bool(paying.any() and ((rows >= _FEWEST_ROWS) & (paying == 0)).any())


def _is_unbalanced(sample: Sample, first: Counts, value: Ints, level: float) -> bool:
    """Each value's count of each action against its hypergeometric law, given every state's value.

    With clusters, the design effect is that of the clearest cell.
    """
    actions = first.shape.actions
    held = value[first.state]
    seen = total(held * actions + first.action, first.count, (held.max() + 1) * actions)
    seen = seen.reshape(-1, actions)
    size = seen.sum()
    of_value, of_action = seen.sum(axis=1, keepdims=True) / size, seen.sum(axis=0) / size
    expected = size * of_value * of_action
    excess, variance = seen - expected, expected * (1 - of_value) * (1 - of_action)
    if bennett(excess, variance, 1.0) >= level:
        return False
    if not (sample.clustered and sample.source):
        return True
    own, action = np.unravel_index((excess**2 / np.maximum(variance, 1)).argmax(), seen.shape)
    score = partial(_product, value == own, of_value[own, 0], int(action), of_action[action])
    scatter = cluster_covariance(sample.source, score, 1).gram[0, 0]
    return bennett(excess, variance, max(scatter / variance[own, action], 1.0)) < level


def _product(states: Flags, share: float, action: int, chance: float, batch: Episodes) -> Floats:
    first = batch.offsets[:-1]
    product = (states[batch.state[first]] - share) * ((batch.action[first] == action) - chance)
    score: Floats = (product * ~batch.reference)[:, None]
    return score
