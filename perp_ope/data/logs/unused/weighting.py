"""Columns that say how many episodes a row stands for: trials, and sampling weights."""

import re
from collections.abc import Iterator
from functools import reduce
from itertools import combinations

import numpy as np
from scipy.special import chdtrc, stdtr

from perp_ope.core.arrays import Floats, Ints, ratio, total
from perp_ope.data.logs.unused.column import LoggedColumn
from perp_ope.data.logs.unused.excerpt import LEVEL, Excerpt, crossed
from perp_ope.errors import mention
from perp_ope.notices import Notice, severe

_TALLY = re.compile(r"^(n|count|cnt|freq|frequency|(row|n|num) (count|rows))$")
_PEOPLE = re.compile(r"\b(visitors|users|trials|recipients|participants|customers|sample size)\b")
_EVENTS = re.compile(r"\b(impressions|sessions|visits|views|sent|sends|exposures|requests)\b")
_SAMPLING = re.compile(
    r"\b(sampl(e|ing)|survey|design|case|row) ?(weights?|wt|wgt)$|^(ipw|[pf]weight)$"
    r"|\b(sampl(e|ing)|keep) (rate|prob|probability|fraction)$"
)
_WEIGHT = re.compile(r"^(weights?|wt|wgt|w)$")
_KEYS = 6


def rows_unweighted(excerpt: Excerpt) -> Iterator[tuple[LoggedColumn, Notice]]:
    """The clearest column of trials or of weights. A name alone gives a mild warning."""
    counts = [
        (column, column.numbers)
        for column in excerpt.unused
        if column.numbers is not None and column.numbers.min() >= 0 and (column.numbers != 1).any()
    ]
    if excerpt.plan.space:  # An experiment takes neither weights nor trials.
        for column, _ in counts:
            if column.named(_TALLY) or column.named(_SAMPLING):
                yield column, Notice(
                    "rows_unweighted",
                    f"{column.subject}: each row counted as one decision. If a row stands for "
                    "several, give counts, with count, reward_sum and reward_sq_sum in place of "
                    "reward.",
                )  # fmt: skip
                break
        return
    for column in _trials(excerpt, counts):
        assert column.numbers is not None
        cure = mention("trials", column.name)
        if not (excerpt.roles["reward"].whole and (excerpt.reward <= column.numbers).all()):
            cure += f", with the rows' sums as the reward and {mention('reward_variance')}"
        yield column, severe(
            Notice(
                "rows_unweighted",
                f"{column.subject}, and looks like the number of trials that each row sums. Each "
                f"row counted as one episode, so totals were compared, and not rates. Give {cure}.",
            )
        )  # fmt: skip
        return
    for column, values in counts:
        if values.min() > 0 and _is_sampling_weight(excerpt, column, values):
            yield column, severe(
                Notice(
                    "rows_unweighted",
                    f"{column.subject}, and looks like a sampling weight or rate that goes with "
                    "the reward. Each row counted once, so the estimates are those of the rows "
                    f"that were kept. Give {_weighting(column)}.",
                )
            )  # fmt: skip
            return
    for column, _ in counts:
        if column.named(_TALLY) or column.named(_SAMPLING):
            yield column, Notice(
                "rows_unweighted",
                f"{column.subject}: each row counted as one decision. If rows were sampled, give "
                f"{_weighting(column)}. If a row's reward is the sum of so many, give "
                f"{mention('trials', column.name)}.",
            )  # fmt: skip
            return


def _weighting(column: LoggedColumn) -> str:
    assert column.numbers is not None
    if column.numbers.max() > 1:
        return mention("weight", column.name)
    formula = mention("column", f"sampling_weight=1/{column.in_sql}")
    return f"{formula} and {mention('weight', 'sampling_weight')}"


def _trials(excerpt: Excerpt, counts: list[tuple[LoggedColumn, Floats]]) -> list[LoggedColumn]:
    """The columns of which the reward could be a sum, the likeliest first.

    A user's page views also bound their clicks and go with them. What marks totals is one row for
    each action and day or segment, or else large counts that differ between the actions.
    """
    reward, action = excerpt.reward, excerpt.action
    if "episode" in excerpt.roles and len(excerpt.ends[0]) < len(excerpt):
        return []
    if not np.isfinite(reward).all() or np.isin(reward, (0, 1)).all():
        return []
    found = []
    for column, trials in counts:
        if not column.whole or np.median(trials) < 5:
            continue
        successes = excerpt.roles["reward"].whole and ((reward >= 0) & (reward <= trials)).all()
        p_value, fit = _correlation(trials, reward, np.zeros_like(action))
        tracks = fit > 0.5 and p_value * len(counts) < LEVEL
        counting = column.named(_PEOPLE) or column.named(_TALLY)
        hinted = counting or column.named(_EVENTS)
        means = total(action, trials, 0) / np.bincount(action)
        uneven = means.max() > 1.1 * means.min() and _differs(trials, action) < LEVEL
        large = successes and np.median(trials) >= 20
        follows = (tracks and np.median(trials) >= 20) or (large and _is_binomial(excerpt, trials))
        if (large and (counting or (tracks and uneven))) or (
            (hinted or follows) and _is_grid(excerpt, column)
        ):
            found.append(((successes, hinted, fit), column))
    return [column for _, column in sorted(found, key=lambda one: one[0], reverse=True)]


def _is_binomial(excerpt: Excerpt, trials: Floats) -> bool:
    """Whether many successes scatter as each action's rate implies, where trials barely vary."""
    reward, action = excerpt.reward, excerpt.action
    rate = ratio(total(action, reward, 0), total(action, trials, 0))[action]
    if len(reward) < 8 or reward.mean() < 10 or rate.min() < 1e-4:
        return False
    return bool(ratio((reward - trials * rate) ** 2, trials * rate * (1 - rate)).mean() < 2.5)


def _is_grid(excerpt: Excerpt, trials: LoggedColumn) -> bool:
    """Whether some columns, with the state, divide the log into sets of one row an action."""

    def shared(key: Ints) -> bool:
        """Whether most rows have a key that occurs with several actions."""
        heads = np.unique(crossed(key, excerpt.action), return_index=True)[1]
        return bool((np.bincount(key[heads])[key] > 1).mean() >= 0.8)

    keys = [c.codes for c in excerpt.unused if c is not trials and shared(c.codes)]
    keys[:0] = [
        excerpt.roles[role].codes for role in ("period", "cluster") if role in excerpt.roles
    ]
    some = (part for size in range(3) for part in combinations(keys[:_KEYS], size))
    for part in [*some, *((key,) for key in keys[_KEYS:]), keys]:
        key = reduce(crossed, part, excerpt.stratum)
        if crossed(key, excerpt.action).max() + 1 == len(excerpt) and shared(key):
            return True
    return False


def _is_sampling_weight(excerpt: Excerpt, column: LoggedColumn, values: Floats) -> bool:
    """Either it is 1 just where there is a reward, or it is named so and moves with the reward."""
    first = excerpt.ends[0]
    if (values != values[first][excerpt.episode]).any():
        return False
    earned = total(excerpt.episode, np.nan_to_num(excerpt.reward), 0)
    weight = (values if values.max() > 1 else 1 / values)[first]
    named = column.named(_SAMPLING) or column.named(_TALLY)
    shaped = weight.min() == 1 or (column.named(_WEIGHT) and abs(weight.mean() - 1) < 0.02)
    if not (named or shaped):
        return False
    hinted, paid, whole = named or column.named(_WEIGHT), earned != 0, weight == 1
    telling = min(paid.sum(), (~paid).sum()) >= 10 and (hinted or weight.max() != 2)  # 1 yes, 2 no.
    if telling and whole[paid].mean() > 0.98 and whole[~paid].mean() < 0.02:
        return True
    if not hinted or column.named(_TALLY):
        return False
    action = excerpt.action[first]
    cell = crossed(excerpt.stratum[first], action)
    by_action = [action == code for code in np.argsort(-np.bincount(action))[:_KEYS]]
    p_values = [_correlation(weight[own], earned[own], cell[own])[0] for own in by_action]
    return min(p_values) * len(p_values) < LEVEL


def _centred(values: Floats, cell: Ints) -> Floats:
    means = ratio(total(cell, values, 0), np.bincount(cell).astype(np.float64))
    gaps = values - means[cell]
    return np.where(np.abs(gaps) > 1e-9 * np.abs(values), gaps, 0.0)


def _correlation(one: Floats, other: Floats, cell: Ints) -> tuple[float, float]:
    """Pearson's correlation within cells: its p-value, and itself."""
    one, other = _centred(one, cell), _centred(other, cell)
    scale, dof = np.sqrt((one @ one) * (other @ other)), len(one) - len(np.unique(cell)) - 1
    if not scale or dof < 1:
        return 1.0, 0.0
    fit = float(one @ other / scale)
    return 2 * float(stdtr(dof, -abs(fit) * np.sqrt(dof / max(1 - fit**2, 1e-12)))), fit


def _differs(values: Floats, group: Ints) -> float:
    """The p-value of the score test that the groups have one mean."""
    gaps, sizes = values - values.mean(), np.bincount(group)
    return float(chdtrc(len(sizes) - 1, (total(group, gaps, 0) ** 2 / sizes).sum() / gaps.var()))
