"""The arms of a finished A/B/n log: who followed which policy, and with what shares in each period.

A *group* is the episodes of one arm in one period. Its code is period × (P + 1) + policy.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtr

from perp_ope.core.arrays import Floats, Ints, ratio, total
from perp_ope.core.counts import ENDED
from perp_ope.core.episodes import Episodes, in_pieces
from perp_ope.core.labels import match, nearest
from perp_ope.errors import InputError, mention
from perp_ope.estimators.task import Task
from perp_ope.limits import check_sizes
from perp_ope.notices import Notice, listed, severe
from perp_ope.policies.candidates import Candidates
from perp_ope.tuning import TUNING

NO_ARM = -1
_FALSE_ALARMS = 1e-4
_FEWEST_DRAWS = 10
"""The variance of an action's count below which the normal law says nothing of it."""
_FEWEST_UNITS = 10
_NO_RULES = (
    f"{mention('assigned')} needs the rules that each episode followed, and some followed a "
    "reference that has not been named: in its log, or where their arm has no rule. Name it with "
    f"{mention('reference')}."
)


@dataclass(frozen=True, eq=False)
class ArmCoding:
    """From an episode's labels to its group."""

    places: Ints
    """Each label's policy, and last that of a reference log which names none."""
    width: int
    periods: int

    def groups(self, batch: Episodes) -> Ints:
        """For each episode, or `NO_ARM` where it is not scored."""
        first = batch.offsets[:-1]
        arm = self.places[batch.columns["assigned"][first]]
        period = batch.columns["period"][first].astype(np.intp) if self.periods > 1 else 0
        return np.where(arm == NO_ARM, NO_ARM, period * self.width + arm)

    def as_one_log(self, batches: Iterator[Episodes]) -> Iterator[Episodes]:
        """With only the episodes that are not scored marked as the reference log's."""
        return (replace(batch, reference=self.groups(batch) == NO_ARM) for batch in batches)


@dataclass(frozen=True, eq=False)
class Assignment:
    """Of G groups."""

    coding: ArmCoding
    size: Floats
    """[G]: the episodes, by their weights."""
    units: Floats
    """[G]: the clusters, or else the episodes."""
    observed: Floats
    """[G, H + 1]: the Kaplan-Meier chance that an episode which reaches a step is seen there."""
    notices: tuple[Notice, ...]

    @classmethod
    def of(cls, task: Task) -> "Assignment":
        """Check that each episode kept to one arm, and followed its policy."""
        source, coding = task.sample.source, _coding(task)
        assert source is not None
        tallies = source.map(partial(_tally, coding, task.candidates))
        size, units, followed, going_on, strays, excess, variance, (changed, ruleless) = map(
            partial(np.sum, axis=0), zip(*tallies, strict=True)
        )
        if changed:
            raise InputError(
                f"{mention('assigned')}: the column {task.options.assigned!r} changes within an "
                "episode. Each must follow one policy to its end. If actions were drawn afresh at "
                f"each step, leave it out and use {mention('estimator', 'carryover')}."
            )
        if ruleless:
            raise InputError(_NO_RULES)
        if strays.any():
            arm = int(strays.sum(axis=1).argmax())
            raise InputError(
                f"{mention('assigned')}: the episodes of the arm {task.names[arm]!r} did not "
                f"follow that policy. {strays[arm].sum():,.0f} of their rows have an action that "
                f"it never takes there, the earliest at step {strays[arm].nonzero()[0][0] + 1}. "
                "Give the rules that really ran, and the columns that they read as the "
                f"{mention('state')}. Dropping those episodes would bias the result."
            )
        kept = np.where(going_on > 0, ratio(followed, going_on), 1.0)
        kept[:, -1] = 1.0
        observed = np.cumprod(np.pad(kept, ((0, 0), (1, 0)), constant_values=1.0), axis=1)
        # The episodes of a cluster may share their draws.
        variance *= max(size.sum() / units.sum(), 1.0)
        notices = (
            *_misdrawn(task, excess, variance),
            *_never_followed(size, observed),
            *_thin(task, *(own.reshape(-1, coding.width) for own in (size, units))),
        )
        return cls(coding, size, units, observed, notices)

    @cached_property
    def shares(self) -> Floats:
        """α in each period: [periods, P + 1]."""
        size = self.size.reshape(-1, self.coding.width)
        return ratio(size, size.sum(axis=1, keepdims=True))


def _coding(task: Task) -> ArmCoding:
    sample, column, candidates = task.sample, task.options.assigned, task.candidates
    labels = sample.labels["assigned"]
    places = match(labels, task.names)
    if None in places:
        label = labels[places.index(None)]
        raise InputError(
            f"{mention('assigned')}: the column {column!r} has the arm {label!r}, and no policy "
            f"has that name (the nearest are {nearest(label, task.names) or list(task.names[:5])}"
            f"). Give its rules among the {mention('policies')}, or leave its episodes out with "
            f"{mention('where')}."
        )
    arms, log = np.array(places, dtype=np.intp), sample.logging
    if candidates.falls_back is not None and sample.reference is not None:
        raise InputError(_NO_RULES)
    # A log apart was not randomised with the arms, so it is scored only for want of an arm.
    apart = NO_ARM if task.reference is None or task.reference in places else task.reference
    periods = len(sample.labels.get("period", ())) or 1
    size = periods * len(candidates.policies) * max(len(candidates.policies), log.shape.horizon)
    check_sizes("The log", ("figures for its periods and arms", size, task.options.limits.table))
    return ArmCoding(np.append(arms, apart), len(candidates.policies), periods)


def _tally(coding: ArmCoding, candidates: Candidates, batches: Iterator[Episodes]) -> list[Floats]:
    policies, falls_back = candidates.policies, candidates.falls_back
    horizon, actions, width = len(policies.choice), policies.mixtures.shape[1], coding.width
    groups, open_cluster, open_groups = coding.periods * width, None, np.zeros(0, dtype=np.intp)
    (size, units), (followed, going_on) = np.zeros((2, groups)), np.zeros((2, groups, horizon))
    strays, (excess, variance) = np.zeros((width, horizon)), np.zeros((2, width, actions))
    faults = np.zeros(2)
    for whole in in_pieces(batches, TUNING.sums_cached // actions):
        faults[0] += np.count_nonzero(np.diff(whole.columns["assigned"])[whole.step[1:] > 0])
        if not len(batch := whole.only(scored := (code := coding.groups(whole)) != NO_ARM)):
            continue
        code, weight, copies = code[scored], batch.weights, batch.sizes
        size += total(code, weight, groups)
        if batch.cluster is None:
            units += total(code, copies, groups)
        else:
            unit = np.cumsum(np.append(False, np.diff(batch.cluster) != 0))
            carried = open_groups if batch.cluster[0] == open_cluster else open_groups[:0]
            pairs = np.union1d(unit * groups + code, carried)
            units += np.bincount(np.setdiff1d(pairs, carried) % groups, minlength=groups)
            open_cluster, open_groups = (
                batch.cluster[-1],
                pairs[pairs >= unit[-1] * groups] % groups,
            )
        code = code.repeat(batch.lengths)
        weight, copies = weight.repeat(batch.lengths), copies.repeat(batch.lengths)
        arm, place = code % width, code * horizon + batch.step
        followed.ravel()[:] += total(place, weight * (batch.next_state >= 0), followed.size)
        going_on.ravel()[:] += total(place, weight * (batch.next_state != ENDED), followed.size)
        faults[1] += falls_back is not None and falls_back[batch.step, batch.state, arm].any()
        choice = policies.choice[batch.step, batch.state, arm]
        chance = policies.mixtures[choice, batch.action]
        strays.ravel()[:] += total(arm * horizon + batch.step, copies * (chance == 0), strays.size)
        drawn = np.flatnonzero(chance < 1)
        due, weight = policies.mixtures[choice[drawn]], weight[drawn, None]
        np.add.at(
            excess, arm[drawn], weight * ((batch.action[drawn, None] == range(actions)) - due)
        )
        np.add.at(variance, arm[drawn], weight**2 / copies[drawn, None] * due * (1 - due))
    return [size, units, followed, going_on, strays, excess, variance, faults]


def _misdrawn(task: Task, excess: Floats, variance: Floats) -> Iterator[Notice]:
    """Whether an arm that draws its actions took one more or less often than its rules say."""
    tested = variance > _FEWEST_DRAWS
    z = ratio(np.abs(excess), np.sqrt(variance)) * tested
    if tested.any() and 2 * ndtr(-z.max()) * tested.sum() < _FALSE_ALARMS:
        message = (
            f"The arm {task.names[int(z.max(axis=1).argmax())]!r} did not take its actions with "
            f"the probabilities in its rules: one's count is {z.max():.0f} standard errors off. "
            "The weights rest on those, so the differences are biased. Give the rules that ran."
        )
        yield severe(Notice("policy_mismatch", message))


def _thin(task: Task, size: Floats, units: Floats) -> Iterator[Notice]:
    """Arms whose variance is doubled by periods in which a few units stand for all the traffic."""
    traffic = size.sum(axis=1, keepdims=True) / size.sum()
    variance = ratio(traffic**2, units)
    period = variance.argmax(axis=0)
    fewest = units[period, np.arange(len(period))]
    thin = (variance.sum(axis=0) * units.sum(axis=0) > 2) & (fewest < _FEWEST_UNITS)
    labels, unit = task.sample.labels, "clusters" if task.sample.clustered else "episodes"
    if details := [
        f"{task.names[arm]!r} has {fewest[arm]:,.0f} in the period {labels['period'][period[arm]]}"
        for arm in np.flatnonzero(thin).tolist()
    ]:
        yield Notice(
            "thin_cells",
            f"Some arms have very few {unit} in a period: {listed(details)}. Those stand for all "
            "of that period's traffic, which widens the arm's intervals. Leave such periods out "
            f"with {mention('where')}. An adaptive experiment's own intervals do not suffer so.",
        )


def _never_followed(size: Floats, observed: Floats) -> Iterator[Notice]:
    if share := size @ (observed[:, -1] == 0) / size.sum():
        yield Notice(
            "cut_off",
            f"In some arms and periods, which hold {share:.1%} of the episodes, none was followed "
            "to the last step, so the intervals allow for anything after the cut. Leave out the "
            f"latest episodes with {mention('where')}, or shorten the {mention('horizon')}.",
        )
