"""A learnt policy in words and tables, for the terminal, a notebook and the report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from perp_ope.policies.rules.patterns import Range, parse
from perp_ope.report.method import method
from perp_ope.report.summary import Summary
from perp_ope.report.text import NO_INTERVAL, Digits, listed, percent
from perp_ope.report.view import Drawing, Fact, Grid, Section, View, frame_grid
from perp_ope.results.learning import LEARNT, Learning, LearntRule

_METRICS = "Other metrics"
_SHOWN = 30
"""The most rules that the text and a notebook list."""


def learning_view(learning: Learning, most: int = _SHOWN) -> View:
    """What to do, what changes, and how the gain was measured."""
    summary = Summary(learning.evaluation)
    title, lead = _advice(learning, summary)
    parts = [
        *([_changes(learning, summary, most)] if learning.changed else []),
        *([_curve(learning, summary)] if len(learning.curve) > 1 else []),
        *([_metrics(learning)] if learning.changed and learning.evaluation.metrics else []),
        *(
            [Section("How it was measured", _honesty(learning, summary))]
            if learning.changed
            else []
        ),
        Section("The policy file", [frame_grid(learning.policy, 2 * most)], folded=True),
    ]
    verdict = learning[LEARNT].verdict
    tone = (
        "better"
        if learning.evaluation.recommended
        else "worse"
        if verdict == "worse"
        else "undecided"
    )
    return View(title, lead, tone, _facts(learning, summary), parts, warnings=learning.warnings)


def learning_page(learning: Learning) -> str:
    """With the held-out evaluation's own sections."""
    from perp_ope.report.html import render

    view = learning_view(learning, len(learning.policy))
    parts = [part for part in view.parts if part.heading != _METRICS]
    return render(
        "learning.html", learning.evaluation, view=replace(view, parts=parts), learning=learning
    )


def _in_words(rule: LearntRule, is_first: bool) -> str:
    """Its pattern, as in `step >= 6, demand = slow`."""
    pattern = ", ".join(_clause(column, text) for column, text in rule.when.items())
    return pattern or ("always" if is_first else "anything else")


def _clause(column: str, text: str) -> str:
    if not isinstance(pattern := parse(text), Range):
        return f"{column} = {pattern}"
    low, _, high = text.partition("..")
    below = f"{column} < {high[1:]}" if high.startswith("<") else f"{column} <= {high}"
    return f"{column} >= {low}" if not high else f"{low} <= {below}" if low else below


def _either(actions: Sequence[str]) -> str:
    return " or ".join(actions) if 0 < len(actions) <= 2 else "the others"


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def _advice(learning: Learning, summary: Summary) -> tuple[str, str]:
    evaluation, row, digits = learning.evaluation, learning[LEARNT], summary.digits
    (earns, more, less), keep = summary.words, f"Keep {summary.reference}"
    if not learning.changed:
        kept = " and keeps the guardrails" * bool(evaluation.guardrails)
        return keep, (
            f"Nothing beats it in this log: in {_counted(learning.learning_episodes, 'episode')}, "
            f"no rule was found that clearly {earns} {more}{kept}. The learnt policy changes "
            "nothing. A longer log may show a smaller effect."
        )
    share, rules = percent(learning.changed), _counted(len(learning.rules), "rule")
    start = f"With {rules}, the learnt policy changes {share} of the decisions"
    if row.difference_interval is None:
        return (
            f"{keep} for now",
            f"{start}, but the held-out episodes are {NO_INTERVAL} to measure it.",
        )
    lift = "" if row.lift is None else f" ({percent(abs(row.lift))})"
    is_more = (row.difference > 0) != evaluation.minimize
    found = (
        f"{start}. On held-out episodes it {earns} {digits.number(abs(row.difference))}{lift} "
        f"{more if is_more else less} {summary.per} than {summary.reference} ({summary.level} "
        f"interval {digits.interval(row.difference_interval, '+')})."
    )
    if evaluation.recommended:
        title = "The learnt policy looks better" if summary.warning else "Adopt the learnt policy"
        return title, found + " It keeps every guardrail." * bool(row.guardrails)
    if failed := [name for name, status in row.guardrails.items() if status == "failed"]:
        return keep, f"{found} It breaks the guardrail on {listed(failed)}."
    if row.verdict == "worse":
        return keep, f"{found} So nothing was found that beats it."
    if row.verdict == "better":
        doubted = listed([name for name, status in row.guardrails.items() if status == "open"])
        return f"{keep} for now", f"{found} It is not yet shown to keep the guardrail on {doubted}."
    return f"{keep} for now", f"{found} So nothing is shown to beat it: the rules may be chance."


def _facts(learning: Learning, summary: Summary) -> list[Fact]:
    row, held = next(r for r in summary.rows if r.result.policy == LEARNT), _held_out(learning)
    sizes = Fact("Episodes", f"{learning.learning_episodes + held:,}", f"{held:,} held out")
    if not learning.changed:
        return [Fact("Rules", "0", "nothing changes"), sizes]
    return [
        Fact(summary.measure, row.difference, row.interval),
        *([Fact("Lift", row.percent, row.percents)] if row.percent else []),
        Fact("Rules", f"{len(learning.rules):,}", "the first match wins"),
        Fact("Changed", percent(learning.changed), "of the decisions"),
        sizes,
    ]


def _held_out(learning: Learning) -> int:
    return learning.evaluation.episodes.logging + learning.evaluation.episodes.reference


def _changes(learning: Learning, summary: Summary, most: int) -> Section:
    rules, digits = learning.rules, summary.digits
    rows = [
        [
            _in_words(rule, rule is rules[0]),
            f"{rule.action}, " + (f"not {_either(rule.replaces)}" if rule.changed else "as now"),
            percent(rule.changed),
            digits.signed(rule.difference),
            _ends(digits, rule.interval),
        ]
        for rule in rules[:most]
    ]
    if rest := rules[most:]:
        changed, earned = (
            sum(getattr(r, name) for r in rest) for name in ("changed", "difference")
        )
        rows.append([f"and {len(rest):,} more", "", percent(changed), digits.signed(earned), ""])
    heads = ["When", "Play", "Changes", summary.gain, f"{summary.level} interval"]
    if rules[-1].when:
        order = f"The first match wins, and {summary.reference} decides the rest. "
    else:
        order = "The first match wins. "
    adds = "what it adds to those above it"
    if learning.evaluation.reference.policy is None and not rules[-1].when and len(rules) > 1:
        adds += f" and the last, whose own is against {summary.reference}"
    note = f"{order}A rule's figure is {adds}, so they sum to the policy's."
    if not all(rule.changed for rule in rules):
        note += " One that plays as now is an exception to those below it."
    is_bare = (learning.policy["policy"] == LEARNT).sum() == len(rules) and rules[-1].when
    if is_bare and learning.settings.get("max_rules") and learning.evaluation.reference.policy:
        note += f" When you evaluate the file, name {summary.reference} as the reference."
    return Section("What changes", [Grid(heads, rows, left=2), note])


def _curve(learning: Learning, summary: Summary) -> Section:
    def drawn() -> str:
        from perp_ope.report.figures import figure
        from perp_ope.report.learning_curve import HEIGHT, draw_curve

        label = "The gain against the number of rules"
        return figure(partial(draw_curve, learning), height=HEIGHT, label=label)

    digits = summary.digits
    points = ", ".join(f"{digits.signed(p.difference)} with {p.rules:,}" for p in learning.curve)
    return Section(
        f"{summary.gain} against the number of rules",
        [
            Drawing(drawn),
            f"Without the rules that matter least, the {summary.gain.lower()} is {points}. "
            "Choosing a length by these flatters it, so confirm a shorter list on new episodes.",
        ],
    )


def _metrics(learning: Learning) -> Section:
    rows = []
    for metric in learning.evaluation.metrics:
        row = metric[LEARNT]
        digits = Digits.showing([(row.difference_stderr or 0.0) * 2 or row.value / 10])
        status = row.guardrails.get(metric.name, "")
        figures = digits.signed(row.difference), _ends(digits, row.difference_interval)
        rows.append([metric.name, digits.number(metric.reference.value), *figures, status])
    return Section(_METRICS, [Grid(["Metric", "Now", "Change", "Interval", "Guardrail"], rows)])


def _ends(digits: Digits, interval: tuple[float, float] | None) -> str:
    if interval is None:
        return NO_INTERVAL
    return "" if interval == (0, 0) else digits.interval(interval, "+")


def _honesty(learning: Learning, summary: Summary) -> list[str]:
    kept = " The rules are only for episodes like those that the filter kept."
    kept *= bool(learning.settings.get("where"))
    whole = ", in whole clusters" * bool(learning.settings.get("cluster"))
    return [
        f"The rules were learnt from {_counted(learning.learning_episodes, 'episode')}. The "
        f"figures are from the other {_held_out(learning):,}{whole}, whose rewards the learner did "
        f"not see, and are for exactly these rules: the policy {LEARNT!r} of the saved file. "
        f"{summary.baseline}{kept}",
        method(learning.evaluation),
    ]
