"""Sample ratio mismatch (SRM): do the groups' sizes fit the shares that were intended?

What is counted is what was drawn: rows where each action is drawn afresh, clusters where each keeps
one group, and otherwise episodes. A group that merely keeps its users for longer is then no fault.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import betainc, chdtrc

from perp_ope.core.arrays import Flags, Floats, Ints, ratio, total
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes, Sample
from perp_ope.core.labels import Space, match
from perp_ope.diagnostics.multiplicity import p_value_text
from perp_ope.errors import InputError, mention
from perp_ope.inference.cluster_covariance import cluster_covariance
from perp_ope.notices import NAMED, Notice, more
from perp_ope.options.evaluation import EvaluationOptions

_LEVEL = 0.001
_NEAR = 0.08
"""With no split stated, shares within this part of an even one are taken to be meant as even."""
_CLUSTERED_GROUPS = 200
_ASSIGNED = "assigned arms"


@dataclass(frozen=True, eq=False)
class _Groups:
    """Actions or arms, and how many independent draws fell to each."""

    kind: str
    names: Sequence[str]
    sizes: Floats
    unit: str = "episodes"


def split_mismatch(
    sample: Sample, space: Space, options: EvaluationOptions, *, evenly_stated: bool = True
) -> Notice | None:
    """Against `options.split`, or with none against an even split that the sizes are close to.

    `evenly_stated` is false where the log's propensities say that the actions were not even.
    """
    split, arms = options.split, sample.labels.get("arm", ()) if options.arm else ()
    if options.assigned:
        return _of_assigned(sample, sample.labels["assigned"], split)
    if split is None:
        found = _uneven(sample, _arms(sample, arms, options)) if arms else None
        if found or not evenly_stated or options.available or not _same_in_all_states(sample):
            return found
        return _uneven(sample, _actions(sample, space, every_step=False))
    by_arm = not is_split_of_actions(sample, options)
    groups = _arms(sample, arms, options) if by_arm else _actions(sample, space, every_step=True)
    if isinstance(split, str):
        logged = total(sample.logging.action, sample.logging.count, len(space.actions)) > 0
        shares = np.ones(len(arms)) / len(arms) if by_arm else logged / logged.sum()
    else:
        shares = _stated(split, arms if by_arm else space.actions, () if by_arm else arms)
    if len(shares) != len(groups.sizes):  # Counts tell only the reference's arm from the rest.
        own = shares[_reference_arm(arms, options)]
        shares = np.array([own, 1 - own])
    return _misfit(sample, groups, shares)


def is_split_of_actions(sample: Sample, options: EvaluationOptions) -> bool:
    """Whether a split is stated, and is not about the groups of `options.arm`."""
    split, arms = options.split, sample.labels.get("arm", ()) if options.arm else ()
    if split is None:
        return False
    return not arms or (not isinstance(split, str) and None in match(list(split), arms))


def _of_assigned(
    sample: Sample, arms: Sequence[str], split: str | Mapping[str, float] | None
) -> Notice | None:
    """In an A/B/n log the arms were drawn, and the actions follow from them."""
    groups = _drawn(sample, _ASSIGNED, arms)
    if split is None:
        return _uneven(sample, groups)
    if isinstance(split, str):
        return _misfit(sample, groups, np.ones(len(arms)) / len(arms))
    return _misfit(sample, groups, _stated(split, arms, (), "arms"))


def _misfit(sample: Sample, groups: _Groups, shares: Floats) -> Notice | None:
    p_value = _p_value(sample, groups, shares, shares)
    if p_value >= _LEVEL:
        return None
    advice = f"Find the cause before acting on this, or correct {mention('split')}."
    return _notice(groups, shares, p_value, "the stated shares", advice)


def _stated(
    split: Mapping[str, float], names: Sequence[str], arms: Sequence[str], kind: str = "actions"
) -> Floats:
    shares = np.zeros(len(names))
    for (name, share), code in zip(split.items(), match(list(split), names), strict=True):
        if code is None:
            raise InputError(
                f"{mention('split')} names {name!r}, and the log's {kind} are "
                f"{list(names[:20])}{f' and its arms {list(arms[:20])}' if arms else ''}. Give the "
                f"shares of the {kind}{', or of the arms' * bool(arms)}. If a group has no rows "
                "at all, find out where they went."
            )
        shares[code] += share
    return shares


def _uneven(sample: Sample, groups: _Groups) -> Notice | None:
    present = groups.sizes > 0
    count, seen = int(present.sum()), groups.sizes / groups.sizes.sum()
    even = present / count
    if count < 2 or np.abs(seen - even).max() * count > _NEAR:
        return None
    # A third may have been set as 33% or 34%, and 55 to 45 may be meant.
    grain = 100 if count <= 10 else count
    low, high = (present * cut(grain / count) / grain for cut in (np.floor, np.ceil))
    p_value, rounded = _p_value(sample, groups, low, high), np.round(seen * 20) / 20
    if p_value >= _LEVEL or (
        np.isclose(rounded.sum(), 1) and _p_value(sample, groups, rounded, rounded) > 0.01
    ):
        return None
    meant = ",".join(f"{groups.names[g]}={seen[g]:.4f}" for g in range(len(seen)) if present[g])
    advice = (
        "Find the cause before acting on this. If these shares were meant, state them, as in "
        f"{mention('split', meant if count <= 10 else None)}."
    )
    return _notice(groups, even, p_value, "the even split that they are close to", advice)


def _notice(groups: _Groups, shares: Floats, p_value: float, against: str, advice: str) -> Notice:
    sizes = groups.sizes
    listed = [g for g in np.argsort(-np.abs(sizes / sizes.sum() - shares)) if sizes[g] or shares[g]]
    details = ", ".join(
        f"{groups.names[g]} has {sizes[g] / sizes.sum():.2%} for {shares[g]:.2%}"
        for g in sorted(listed[:NAMED])
    )
    return Notice(
        "split_mismatch",
        f"The sizes of the {groups.kind} do not fit {against} ({p_value_text(p_value)}): of "
        f"{sizes.sum():,.0f} {groups.unit}, {details}{more(listed)}. Rows may have been lost, "
        f"repeated or filtered in one group, and that can make or hide a difference. {advice}",
    )


def _p_value(sample: Sample, groups: _Groups, low: Floats, high: Floats) -> float:
    """Exact binomial tests that each share lies from `low` to `high`, joined by Bonferroni."""
    sizes = groups.sizes
    if sizes[high == 0].any():
        return 0.0
    tested = (high > 0) & (low < 1)

    def joined(effect: float) -> float:
        own, rest = sizes[tested] / effect, (sizes.sum() - sizes[tested]) / effect
        few = np.where(rest > 0, betainc(np.maximum(rest, 1e-9), own + 1, 1 - low[tested]), 1.0)
        many = np.where(own > 0, betainc(np.maximum(own, 1e-9), rest + 1, high[tested]), 1.0)
        tests = len(own) if len(own) > 2 else 1
        return min(2 * tests * float(np.minimum(few, many).min(initial=1.0)), 1.0)

    p_value = joined(1.0)
    if p_value > 0.01 or not sample.clustered or groups.unit != "episodes" or not sample.source:
        return p_value
    shares = (low + high) / 2
    worst = np.argsort(-np.abs(sizes / sizes.sum() - shares) * tested)[:_CLUSTERED_GROUPS]
    score = partial(_surplus, groups.kind, worst, shares[worst])
    scatter = np.diag(cluster_covariance(sample.source, score, len(worst)).gram)
    return joined(max(ratio(scatter, sizes.sum() * (shares * (1 - shares))[worst]).max(), 1.0))


def _same_in_all_states(sample: Sample) -> bool:
    """Whether the first actions' shares are much alike in all states, as under one even draw."""
    log = sample.logging.select(sample.logging.step == 0)
    cells, cell = np.unique(
        log.state * np.int64(log.shape.actions) + log.action, return_inverse=True
    )
    seen, (state, action) = total(cell, log.count, 0), np.divmod(cells, log.shape.actions)
    states, actions = total(state, seen, 0), total(action, seen, 0)
    pearson = seen.sum() * ((seen**2 / (states[state] * actions[action])).sum() - 1)
    dof = (np.count_nonzero(states) - 1) * (np.count_nonzero(actions) - 1)
    return bool(not dof or pearson - dof < 0.02 * seen.sum() or chdtrc(dof, pearson) > _LEVEL)


def _actions(sample: Sample, space: Space, *, every_step: bool) -> _Groups:
    log, count = sample.logging, len(space.actions)
    groups = _Groups("actions' groups", space.actions, first_actions(log))
    if not sample.logging_rows or not (sample.clustered or (every_step and log.shape.horizon > 1)):
        return groups
    _, leaders, (mixed, pairs, switches) = _tally(sample, groups.kind, count)
    rows = total(log.action, log.count, count)
    afresh = pairs and switches > 0.9 * pairs * (1 - rows @ rows / rows.sum() ** 2)
    if every_step and afresh:
        return _Groups(groups.kind, space.actions, rows, "rows")
    if sample.clustered and not mixed:
        return _Groups(groups.kind, space.actions, leaders, "clusters")
    return groups


def first_actions(log: Counts) -> Floats:
    """How many episodes began with each action."""
    return total(log.action, log.count * (log.step == 0), log.shape.actions)


def _reference_arm(arms: Sequence[str], options: EvaluationOptions) -> int:
    assert options.arm is not None
    return match([options.arm[1]], arms)[0] or 0


def _arms(sample: Sample, arms: Sequence[str], options: EvaluationOptions) -> _Groups:
    if not (sample.logging_rows and sample.reference_rows):
        sizes = np.array([first_actions(log).sum() for log in (sample.baseline, sample.logging)])
        return _Groups("arms", (arms[_reference_arm(arms, options)], "the rest"), sizes)
    return _drawn(sample, "arms", arms)


def _drawn(sample: Sample, kind: str, arms: Sequence[str]) -> _Groups:
    """Clusters where each keeps to one arm, and else episodes."""
    episodes, leaders, (mixed, _, _) = _tally(sample, kind, len(arms))
    if sample.clustered and not mixed:
        return _Groups(kind, arms, leaders, "clusters")
    return _Groups(kind, arms, episodes)


def _choices(kind: str, batch: Episodes) -> tuple[Ints, Flags]:
    """Each episode's group, and whether it counts."""
    if kind == _ASSIGNED:
        arm = batch.columns["assigned"][batch.offsets[:-1]]
        return arm, arm >= 0
    if kind == "arms":
        return batch.columns["arm"][batch.offsets[:-1]], np.ones(len(batch), dtype=bool)
    return batch.action[batch.offsets[:-1]], ~batch.reference


def _surplus(kind: str, groups: Ints, shares: Floats, batch: Episodes) -> Floats:
    choice, counted = _choices(kind, batch)
    surplus: Floats = ((choice[:, None] == groups) - shares) * counted[:, None]
    return surplus


def _tally(sample: Sample, kind: str, count: int) -> list[Floats]:
    """Each group's episodes, and its clusters by their first episode; then three totals.

    They are the changes of group within a cluster, the pairs of successive rows, and the changes of
    action in those.
    """
    assert sample.source is not None
    sums = np.sum(sample.source.map(partial(_partition, kind, count)), axis=0)
    return np.split(sums, [count, 2 * count])


def _partition(kind: str, count: int, batches: Iterator[Episodes]) -> Floats:
    sums, before = np.zeros(2 * count + 3), None
    for batch in batches:
        choice, counted = _choices(kind, batch)
        follows = (batch.step > 0) & counted.repeat(batch.lengths)
        sums[-2:] += follows.sum(), (follows[1:] & (np.diff(batch.action) != 0)).sum()
        sums[:count] += total(choice[counted], batch.sizes[counted], count)
        if batch.cluster is None or not counted.any():
            continue
        choice, cluster = choice[counted], batch.cluster[counted]
        begins = np.append(before is None or before[0] != cluster[0], np.diff(cluster) != 0)
        moved = np.diff(choice, prepend=before[1] if before else choice[0]) != 0
        sums[count : 2 * count] += np.bincount(choice[begins], minlength=count)
        sums[-3] += (moved & ~begins).sum()
        before = cluster[-1], choice[-1]
    return sums
