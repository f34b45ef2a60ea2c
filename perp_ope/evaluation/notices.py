"""The warnings that follow from an estimate itself. Tests on the data are in `diagnostics`."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from perp_ope.core.arrays import Floats
from perp_ope.core.counts import CUT_OFF
from perp_ope.core.episodes import Sample
from perp_ope.errors import mention
from perp_ope.estimators.tabular.attribution import THIN
from perp_ope.estimators.tabular.estimator import TabularEstimate
from perp_ope.estimators.task import Task
from perp_ope.notices import NAMED, Notice, listed
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.results.evaluation import Cell, CrossCheck, Explanation, PolicyResult

_FEW_CLUSTERS = 20


def assumptions(sample: Sample, observed_range: tuple[float, float] | None) -> Iterator[Notice]:
    """What had to be assumed. `observed_range` is None where the user gave a reward range."""
    if observed_range is not None and observed_range[0] < observed_range[1]:
        yield Notice(
            "reward_range_assumed",
            f"No reward range was given, so the intervals allow for rewards from "
            f"{observed_range[0]:g} to {observed_range[1]:g}, as seen in the logs. If larger ones "
            f"can happen, give the reward range ({mention('reward_range')}).",
        )
    if not sample.logging_rows or (sample.reference is not None and not sample.reference_rows):
        yield Notice(
            "markov_assumed",
            "Counts hold no episodes, so the intervals assume that the state holds all that the "
            "past says about the future, and that cannot be checked. If it does not, they are too "
            "narrow. Give the rows for intervals that do without the assumption, and for "
            f"{mention('cross_checks')}.",
        )
    counts = sample.pooled
    if cut := round(counts.count[counts.next_state == CUT_OFF].sum()):
        yield Notice(
            "cut_off",
            f"{cut:,} of {counts.episodes:,} episodes were cut off before they ended. Those still "
            "observed stand in for them, which assumes that cut-offs are unrelated to outcomes.",
        )


def longer_episodes(horizon: int, longest: int) -> Iterator[Notice]:
    """Rules for steps that no logged episode reached."""
    if longest > horizon:
        yield Notice(
            "horizon_assumed",
            f"The rules go up to step {longest}, and no logged episode goes past step {horizon}. "
            "The intervals allow for a longer one that has not come yet. Give the true horizon "
            f"with {mention('horizon')}.",
        )


def too_little(sample: Sample, names: Sequence[str], each: Floats) -> Iterator[Notice]:
    """Too few independent units, or rewards that never vary. `each` is degrees of freedom."""
    dof = each.max()
    unit = "cluster" if sample.clustered else "episode"
    least, most = sample.pooled.reward_min.min(), sample.pooled.reward_max.max()
    if dof <= 0:
        yield Notice(
            "not_enough_data",
            f"There is not enough data: a log has a single {unit}, which cannot show how much "
            f"{unit}s vary, so there are no intervals. Log more {unit}s.",
        )
    elif least == most and (least == 0 or not sample.pooled.ends_early):
        yield Notice(
            "not_enough_data",
            f"There is not enough data: every reward is {least:g}, so the logs cannot tell the "
            "policies apart. Check the reward column, or log more episodes.",
        )
    elif sample.clustered and dof + 1 < _FEW_CLUSTERS:
        yield Notice(
            "few_clusters",
            f"A log has in effect only {dof + 1:.0f} clusters. The intervals are widened for "
            "that, but are rough. Log more clusters, of more even size.",
        )
    few = [
        f"{name!r} on {n:.0f}"
        for name, n in zip(names, each[:-1] + 1, strict=True)
        if n < min(0.75 * (dof + 1), _FEW_CLUSTERS)
    ]
    if few:
        yield Notice(
            "few_clusters",
            f"Some actions were tried in only a few clusters, so a difference rests in effect on "
            f"that many: {listed(few)}. Its interval is widened for that, and with one "
            "there is none, as the action cannot be told from the cluster. Try each action in "
            "more clusters.",
        )


def unsupported(
    rows: Sequence[PolicyResult],
    explanations: Mapping[str, Explanation],
    task: Task,
    analysis: TabularEstimate,
) -> Iterator[Notice]:
    """The policies that need cells which the logs lack, most affected first."""
    details = [
        f"{row.policy!r} in {as_percent(row.unsupported)} of episodes"
        + _cells(explanations[row.policy].unsupported)
        for row in sorted(rows, key=lambda row: -row.unsupported)
        if row.unsupported > 0
    ]
    if not details:
        return
    filled = (
        "The paper's estimator gives them reward 0 and a uniform next state, which biases it"
        if task.options.chosen_estimator == "paper"
        else "The estimates can only guess what happens there"
    )
    yield Notice(
        "unsupported",
        f"Some policies take actions that the logs never tried in that situation: "
        f"{listed(details, between='; ')}. {filled}, and the intervals are widened to the best "
        "and worst case. Log those actions, or change the policies to avoid them."
        + "".join(_other_cures(rows, task, analysis)),
    )


def _other_cures(
    rows: Sequence[PolicyResult], task: Task, analysis: TabularEstimate
) -> Iterator[str]:
    """What the user may know that would make up for cells without data."""
    options, counts = task.options, task.sample.pooled
    if counts.shape.horizon > 1 and not options.stationary:
        gaps = analysis.support.gaps[max(range(len(rows)), key=lambda p: rows[p].unsupported)]
        seen = [((counts.state == s) & (counts.action == a)).any() for _, s, a, _ in gaps]
        if (
            sum(gap.chance * (2 * elsewhere - 1) for gap, elsewhere in zip(gaps, seen, strict=True))
            > 0
        ):
            yield (
                " Most were tried at other steps: if rewards and transitions are the same at "
                f"every step, {mention('stationary', True)} pools them."
            )
    if counts.shape.horizon > 1 and not options.return_range:
        yield (
            " The worst case has every step pay the most or the least: if an episode's total has "
            f"tighter limits, give them with {mention('return_range')}."
        )
    named = task.reference is not None and task.sample.reference is None
    if named and analysis.support.chance[-1] > 0:
        yield (
            f" If the reference made this log, leave out {mention('reference')}, and its value is "
            "the log's own."
        )


def thin_cells(
    rows: Sequence[PolicyResult],
    explanations: Mapping[str, Explanation],
    task: Task,
    analysis: TabularEstimate,
) -> Iterator[Notice]:
    """The undecided policies whose variance comes mostly from cells with few rows."""
    attribution = analysis.attribution
    thin = attribution.thin_variance > attribution.cell_variance / 2
    details = [
        repr(row.policy) + _cells(explanations[row.policy].thin)
        for row, is_thin in zip(rows, thin[:-1], strict=True)
        if is_thin and row.verdict in ("undecided", "unsupported") and row.difference_interval
    ]
    pooling = (
        f" So would {mention('stationary', True)}, if rewards and transitions are the same at "
        "every step."
    )
    if details:
        can_pool = task.sample.pooled.shape.horizon > 1 and not task.options.stationary
        yield Notice(
            "thin_cells",
            f"Cells with fewer than {THIN} rows make most of the uncertainty of "
            f"{listed(details, between='; ')}. More rows there would narrow the intervals most."
            + pooling
            * can_pool,
        )


def range_widens(
    rows: Sequence[PolicyResult], analysis: TabularEstimate, confidence: float
) -> Iterator[Notice]:
    """The differences whose intervals a stated range makes more than twice as wide."""
    if analysis.seen_guard is None:
        return
    tail, variance = (1 - confidence) / 2, np.diag(analysis.covariance)
    stated = variance + analysis.guard.variance(tail, (slice(None), -1))
    doubled = stated > 4 * (variance + analysis.seen_guard.variance(tail, slice(None)))
    plain = {
        row.policy: row.difference + stdtrit(dof, [tail, 1 - tail]) * (row.difference_stderr or 0.0)
        for row, dof, most in zip(rows, analysis.dof, doubled, strict=False)
        if most and row.difference_interval
    }
    if details := [f"{name!r} {low:.4g} to {high:.4g}" for name, (low, high) in plain.items()]:
        yield Notice(
            "range_widens",
            "The stated range makes most of the width of some intervals: they allow for a rare "
            "turn, not seen in the logs, after which an episode earns the most or the least that "
            "it can. The plain intervals of the differences, which hold only if there is no such "
            f"turn, are {listed(details)}. If an episode's total has tighter limits, give "
            f"them with {mention('return_range')}. Otherwise log more episodes.",
        )


def out_of_range(rows: Sequence[PolicyResult], low: float, high: float) -> Iterator[Notice]:
    """Estimates that no policy could earn."""
    slack = 1e-9 * max(abs(low), abs(high))
    outside = (row for row in rows if not low - slack <= row.value <= high + slack)
    if details := [f"{row.policy!r} ({row.value:.4g})" for row in outside]:
        yield Notice(
            "out_of_range",
            f"An episode can earn from {low:.4g} to {high:.4g}, and the estimated value lies "
            f"outside that for {listed(details)}. That is noise or a broken assumption: "
            "go by the interval, and log more episodes.",
        )


def weights(checks: Sequence[CrossCheck]) -> Iterator[Notice]:
    """What to know where importance sampling gives the main result."""
    if any(check.estimated_propensities for check in checks):
        yield Notice(
            "propensities_estimated",
            "The log states no propensities, so they were estimated from how often each action "
            "was taken in each state. That is right only if actions depended on nothing else. "
            f"Log the probability of each action taken, and name it with {mention('propensity')}.",
        )
    if details := [
        f"{check.policy!r} (effective sample size {check.effective_sample_size:.3g})"
        for check in checks
        if not check.usable
    ]:
        yield Notice(
            "weights_collapsed",
            f"The importance-sampling estimate is unusable for {listed(details)}: too "
            "few logged episodes follow the policy or the reference, or the propensities are "
            "wrong, so there is no interval and no verdict. Use the default estimator, or a "
            "shorter horizon.",
        )


def idle_with_this_log(sample: Sample, options: EvaluationOptions) -> Iterator[Notice]:
    """Options for later steps, a model or fitted propensities, where there are none."""
    estimator = options.chosen_estimator
    if not sample.pooled.step.any():
        for name in sorted({"discount", "stationary"} & options.given):
            yield Notice(
                "option_unused",
                f"{mention(name)} does not change the estimates, as no episode has a second step. "
                f"If rows follow one another, link them with {mention('episode')}.",
            )
    if estimator in ("pdis", "wpdis") and sample.propensities:
        for name in (own for own in ("stationary", "period") if own in options.given):
            yield Notice(
                "option_unused",
                f"{mention(name)} does not change the estimates of "
                f"{mention('estimator', estimator)}, which only weighs by the logged propensities.",
            )


def disagreement(checks: Sequence[CrossCheck], estimator: str) -> Iterator[Notice]:
    """Usable cross-checks that contradict the main estimate."""
    if details := [
        f"{check.policy!r} ({check.estimator} gives a value of {check.value:.4g})"
        for check in {check.policy: check for check in checks if check.disagrees}.values()
    ]:
        yield Notice(
            "estimators_disagree",
            f"Importance sampling differs from the {estimator} estimator by more than chance "
            f"allows for {listed(details)}. Either the state hides something, the two "
            "logs differ, or the propensities are wrong. Settle which before acting on this.",
        )


def _cells(cells: Sequence[Cell]) -> str:
    text = "; ".join(
        ("" if cell.step is None else f"step {cell.step}, ")
        + f"{cell.state}, action {cell.action}: {as_percent(cell.share)}"
        + (f" from {cell.rows} row{'s' * (cell.rows > 1)}" if cell.rows else "")
        for cell in cells[:NAMED]
    )
    return f" ({text})" if text else ""


def as_percent(share: float) -> str:
    """To two figures."""
    return f"{np.format_float_positional(100 * share, 2, fractional=False, trim='-')}%"
