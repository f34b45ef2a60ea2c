"""The tests on the data, run and put in words. `evaluate` and `Experiment` share them."""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add

from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes, EpisodeSource, Sample, in_pieces, inverse_propensities
from perp_ope.core.labels import Space
from perp_ope.core.moments import MomentCollector, Moments
from perp_ope.data.logs.reweighting import Recorded
from perp_ope.diagnostics.actions import Played, Propensities
from perp_ope.diagnostics.balance import state_after_action
from perp_ope.diagnostics.confounding import by_propensity
from perp_ope.diagnostics.direction import cost_maximized
from perp_ope.diagnostics.markov import LagCoding, LagStatistics
from perp_ope.diagnostics.multiplicity import (
    Discrepancy,
    Finding,
    Place,
    combine_tests,
    p_value_text,
)
from perp_ope.diagnostics.resampling import as_drawn, with_outcomes
from perp_ope.diagnostics.shift import between_logs, between_steps, period_length
from perp_ope.diagnostics.split import split_mismatch
from perp_ope.errors import mention
from perp_ope.mdp.policies import Policies
from perp_ope.notices import Notice, is_severe
from perp_ope.options.evaluation import EvaluationOptions

FALSE_ALARMS = 0.02
"""The chance, at most, that the tests of outcomes and policies warn of logs that have no fault."""

_TESTS = 4
_CACHED_ROWS = 100_000
"""Rows at a time, so that the work on them stays in the processor's cache."""
_MISCOUNTED = {"repeated_units", "rows_unweighted"}
_UNEVEN = {"allocation_shifts", "action_unavailable"}
_LOGS = ("the logging log", "the reference log")
_HIDDEN = (
    f"do without it: {mention('estimator', 'carryover')} if actions were drawn afresh at each "
    f"step, and {mention('assigned')} if each episode followed one policy"
)
_MISMATCH = {
    "reference_mismatch": (
        "The reference log did not follow the named reference policy",
        "The differences mix that policy with whatever made the log, and so are biased. Correct "
        "its rules, give a log that it made, or name no reference so that the logged actions "
        "stand for it.",
    ),
    "policy_mismatch": (
        "The platform did not play the policy that was requested",
        "The data still counts, but the experiment may take longer, and it is biased if actions "
        "depended on anything outside the state. Check how the platform applies the policy.",
    ),
}


def check_sample(
    sample: Sample,
    space: Space,
    *,
    reference: Policies | None,
    stationary: bool,
    reweighted: bool = False,
    options: EvaluationOptions | None = None,
    recorded: Recorded | None = None,
    noticed: Sequence[Notice] = (),
) -> list[Notice]:
    """Every test that applies to these logs. `reference` holds the named reference alone.

    `reweighted` says that the estimator uses the propensities, which undoes confounding.
    `recorded` is given where the sample's rewards are scores, and `noticed` is the reader's.
    """
    options = options or EvaluationOptions()
    most = float(sample.pooled.reward_max.max())
    sample = as_drawn(sample, recorded, weighted=bool(options.weight))
    level, source = FALSE_ALARMS / _TESTS, sample.source
    logs = [sample.logging] if sample.reference is None else [sample.logging, sample.reference]
    logs = with_outcomes(sample) if recorded else logs
    clusters = source if sample.clustered else None
    memory, propensities = _read(sample)
    notices = [
        not_markov(
            memory,
            space,
            stationary=stationary,
            level=level,
            logs=logs,
            units=clusters,
            cure=_HIDDEN,
        )
    ]
    if sample.reference is not None:
        # Where the state hides something, one episode's rows are alike and steps cannot be pooled.
        markov = notices[0] is None
        notices.append(
            logs_disagree(
                logs[0],
                logs[1],
                space,
                stationary=stationary and markov,
                level=level,
                units=clusters if markov else source,
            )
        )
        if reference is not None:
            code = "reference_mismatch"
            notices.append(
                policy_mismatch(
                    sample.reference, reference, 0, space, code=code, level=level, units=clusters
                )
            )
    # An arm's propensities depend on the episode so far, and its estimator does not use them.
    if propensities is not None and source is not None and not options.assigned:
        notices.append(_propensity_mismatch(propensities, space, level / 2, clusters))
        if not reweighted:
            found = combine_tests(list(by_propensity(propensities, source)), level / 2, clusters)
            notices.append(None if found is None else _confounded(found, space))
    even = propensities is None or propensities.are_even
    design = check_design(sample, space, options, noticed, most=most, even=even)
    return [*design, *filter(None, notices)]


def check_design(
    sample: Sample,
    space: Space,
    options: EvaluationOptions,
    noticed: Sequence[Notice],
    *,
    most: float,
    even: bool,
) -> list[Notice]:
    """The tests that need no model, on a sample `as_drawn` whose largest reward is `most`.

    `even` is false where the propensities say that the actions were not even.
    """
    drawn = [
        split_mismatch(sample, space, options, evenly_stated=even),
        state_after_action(sample, space, options),
    ]
    # The sizes cannot be judged until these are cured, as the rows are not what was drawn.
    explained = _MISCOUNTED if options.split else _MISCOUNTED | _UNEVEN
    if any(notice.code in explained and is_severe(notice) for notice in noticed):
        drawn = []
    return [notice for notice in (cost_maximized(most, options), *drawn) if notice is not None]


def not_markov(
    memory: LagStatistics | None,
    space: Space,
    *,
    stationary: bool,
    level: float,
    logs: Sequence[Counts] = (),
    units: EpisodeSource | None = None,
    cure: str = f"run the experiment with {mention('mode', 'robust')}",
) -> Notice | None:
    """Whether the past predicts outcomes or, with `stationary`, the step does in one or two `logs`.

    `units`, here and below, holds the rows if those of one episode or cluster may be alike.
    """
    steps = list(between_steps(logs)) if stationary and logs else []
    pasts = [] if memory is None else list(memory.families())
    level /= max(bool(steps) + bool(pasts), 1)
    parts = []
    if memory is not None and (found := combine_tests(pasts, level, units)):
        parts.append(
            "The state hides something: among rows with the same state and action, the step "
            f"before still predicts the outcome{_evidence(found, space, coding=memory.coding)} "
            "The estimates can be biased by more than their intervals allow. Add what is missing "
            "to the state, such as the last action, the last reward or the kind of user, or "
            f"{cure}."
        )
    if found := combine_tests(steps, level, units):
        parts.append(
            "The steps are not alike, though the stationary option treats them so"
            f"{_evidence(found, space, horizon=logs[0].shape.horizon)} Leave that option out, or "
            "add to the state whatever changes with time."
        )
    return Notice("not_markov", " ".join(parts)) if parts else None


def logs_disagree(
    a: Counts,
    b: Counts,
    space: Space,
    *,
    stationary: bool,
    level: float,
    names: tuple[str, str] = _LOGS,
    units: EpisodeSource | None = None,
) -> Notice | None:
    """Whether two logs, called `names` in the middle of a sentence, differ on shared cells."""
    found = combine_tests(list(between_logs(a, b, stationary=stationary)), level, units)
    if found is None:
        return None
    return Notice(
        "logs_disagree",
        f"The same state and action lead to different outcomes in {names[0]} and in {names[1]}"
        f"{_evidence(found, space, names=names)} They may come from different seasons or users, "
        "or the state may hide something, and the estimates mix the two. Use data from one period "
        "and population, or add what changed to the state.",
    )


def policy_mismatch(
    counts: Counts,
    policies: Policies,
    index: int,
    space: Space,
    *,
    code: str,
    level: float,
    units: EpisodeSource | None = None,
) -> Notice | None:
    """Whether policy `index` made a log. `code` is `reference_mismatch` or `policy_mismatch`."""
    played = Played(counts, policies.choice[:, :, index], policies.mixtures)
    claim, advice = _MISMATCH[code]
    rows, cells = played.forbidden()
    if rows:
        listed = "; ".join(f"{n:,.0f} {_where(place, space)}" for place, n in cells)
        return Notice(
            code,
            f"{claim}: {rows:,.0f} of {counts.count.sum():,.0f} rows have an action that it never "
            f"takes there ({listed}). {advice}",
        )
    found = combine_tests(list(played.families()), level, units)
    return None if found is None else Notice(code, f"{claim}{_evidence(found, space)} {advice}")


def _propensity_mismatch(
    propensities: Propensities, space: Space, level: float, units: EpisodeSource | None
) -> Notice | None:
    found = combine_tests(list(propensities.families()), level, units)
    if found is None:
        return None
    cause = (
        "Every propensity is 1, yet a state shows several actions."
        if propensities.weights.high.max() == 1
        else "The column may hold the probability of treatment, or of some other fixed action, "
        "or an action may have been open to only part of the traffic."
    )
    return Notice(
        "propensity_mismatch",
        f"The propensities do not fit how often the actions were taken{_evidence(found, space)} "
        f"{cause} Importance sampling (pdis, wpdis, dr) is biased by this; the other estimators "
        "do not use them. Log the probability of the action that was taken, or leave the column "
        f"out so that it is estimated ({mention('propensity', '')}).",
    )


def _confounded(found: Finding, space: Space) -> Notice:
    return Notice(
        "confounded",
        "The logging policy knew something that the state does not: among rows with the same "
        f"state and action, the propensity predicts the outcome{_evidence(found, space)} The "
        "estimates credit actions with what is due to the users or the times that got them. Add "
        "to the state whatever the propensity depended on, or use an estimator that reweights by "
        f"it ({mention('estimator', 'dr')}).",
    )


def _read(sample: Sample) -> tuple[LagStatistics | None, Propensities | None]:
    """The sums that counts do not hold, in one pass over the rows."""
    shape = sample.logging.shape
    weighted = sample.propensities and sample.logging_rows
    if sample.source is None or not (weighted or shape.horizon > 1):
        return None, None
    coding = LagCoding.suited_to(sample.pooled)
    parts = sample.source.map(partial(_partition, coding, weighted))
    rewards, weights = (reduce(add, tallies) for tallies in zip(*parts, strict=True))
    return LagStatistics(coding, rewards), Propensities(shape, weights) if weighted else None


def _partition(
    coding: LagCoding, weighted: bool, batches: Iterator[Episodes]
) -> tuple[Moments, Moments]:
    cells = math.prod(coding.shape)
    rewards, weights = MomentCollector(2 * cells, coding.per_cell), MomentCollector(cells)
    for batch in in_pieces(batches, _CACHED_ROWS):
        if coding.shape.horizon > 1:
            rewards.add(*coding.rows(batch))
        if weighted:
            copies = None if batch.copies is None else batch.copies[~batch.reference]
            weights.add(*inverse_propensities(coding.shape, batch), copies)
    return rewards.result(), weights.result()


def _evidence(
    found: Finding,
    space: Space,
    *,
    coding: LagCoding | None = None,
    horizon: int = 1,
    names: tuple[str, str] = _LOGS,
) -> str:
    """The p-value, which ends a sentence, then the clearest gap and the clearest single place."""
    local = [gap for gap in found.gaps if gap.place != Place()][:1]
    shown = [gap for gap in found.gaps[:1] if gap not in local] + local
    sentences = [f" ({p_value_text(found.p_value)})."]
    for gap in shown:
        where = "Overall" if gap.place == Place() else f"Most clearly {_where(gap.place, space)}"
        if gap.split:
            own, rest = _groups(gap, space, coding, horizon, names)
            number = "{:.3g}" if gap.outcome == "reward" else "{:.1%}"
            sentences.append(
                f"{where}, {_outcome(gap, space, coding)} is {number.format(gap.observed)} {own} "
                f"({gap.rows:,.0f} rows) and {number.format(gap.expected)} {rest}."
            )
        else:
            source = "the policy says" if gap.outcome == "action" else "its propensities imply"
            sentences.append(
                f"{where}, action {space.actions[gap.category]} is taken in {gap.observed:.1%} of "
                f"{gap.rows:,.0f} rows, and {source} {gap.expected:.1%}."
            )
    return " ".join(sentences)


def _where(place: Place, space: Space) -> str:
    parts = [] if place.step is None else [f"at step {place.step + 1}"]
    if place.state is not None and space.state_columns:
        parts.append(f"in {_state(place.state, space)}")
    if place.action is not None:
        parts.append(f"with action {space.actions[place.action]}")
    return " ".join(parts)


def _state(code: int, space: Space) -> str:
    return f"({space.describe(code)})" if len(space.state_columns) > 1 else space.describe(code)


def _outcome(gap: Discrepancy, space: Space, coding: LagCoding | None) -> str:
    if gap.outcome == "reward":
        return "the mean reward"
    if gap.outcome == "end":
        return "the chance of ending"
    named = coding is None or coding.exact
    return f"the chance of moving to {_state(gap.category, space) if named else 'certain states'}"


def _groups(
    gap: Discrepancy, space: Space, coding: LagCoding | None, horizon: int, names: tuple[str, str]
) -> tuple[str, str]:
    """The rows of a gap's group, and the other rows."""
    if gap.split == "log":
        return f"in {names[gap.group]}", f"in {names[1 - gap.group]}"
    if gap.split == "propensity":
        return f"where the action was {'more' if gap.group else 'less'} likely", "elsewhere"
    if coding is None:
        length = period_length(horizon)
        first, last = gap.group * length + 1, min((gap.group + 1) * length, horizon)
        steps = f"step {first}" if first == last else f"steps {first} to {last}"
        return f"at {steps}", "at the other steps"
    if gap.split == "past_reward":
        side = "above" if gap.group else "of at most"
        return f"after a reward {side} {coding.pivot:.3g}", "otherwise"
    if not coding.exact:
        return "after certain states and actions", "after the others"
    state, action = divmod(gap.group, coding.shape.actions)
    return (
        f"after action {space.actions[action]} {_where(Place(state=state), space)}".strip(),
        "otherwise",
    )
