"""The scorecard of policies by metrics, the tables by segment, and their words."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from perp_ope.report.summary import Row, Summary, digits_for
from perp_ope.report.text import NO_INTERVAL, Digits, listed, percent, percents, plain
from perp_ope.results.evaluation import (
    GuardrailResult,
    MetricResult,
    PolicyResult,
    SegmentResult,
    SegmentTest,
)

TONES = {"failed": "worse", "open": "unsupported", "passed": "better"}
"""The verdict whose colour each status has, the worst first."""
_EXPLAINED = 3


class ScoreTile(NamedTuple):
    """One cell: a change, a word if it is clear, and its uncertainty."""

    figure: str
    word: str
    detail: str
    tone: str


class BoardColumn(NamedTuple):
    """A heading in two lines, and a tile for each row."""

    name: str
    note: str
    tiles: list[ScoreTile]


class Stub(NamedTuple):
    """A row's heading, in two lines."""

    name: str
    note: str
    tone: str = "undecided"
    chosen: bool = False


class Board(NamedTuple):
    """A table of tiles."""

    title: str
    rows: list[Stub]
    columns: list[BoardColumn]


class SegmentFinding(NamedTuple):
    """What the test of one column says."""

    sentence: str
    differs: bool


@dataclass(frozen=True)
class Scoreboard:
    """An evaluation's metrics, guardrails and segments, written out."""

    summary: Summary

    @cached_property
    def candidates(self) -> list[Row]:
        """The best first."""
        return [row for row in self.summary.rows if row.result.verdict != "reference"]

    @cached_property
    def tests(self) -> dict[str, list[GuardrailResult]]:
        """Each policy's, in the order of the guardrails."""
        found = defaultdict(list)
        for test in self.summary.evaluation.guardrails:
            found[test.policy].append(test)
        return found

    def board(self, rows: Sequence[Row]) -> Board:
        """The reward, then the metrics with guardrails, then the others."""
        evaluation, digits = self.summary.evaluation, self.summary.digits
        gains = _tiles([row.result for row in rows], digits, judged=True)
        note = f"decides, from {digits.number(evaluation.reference.value)}"
        guarded = {test.metric for test in evaluation.guardrails}
        metrics = sorted(evaluation.metrics, key=lambda metric: metric.name not in guarded)
        columns = [BoardColumn(plain(evaluation.reward), note, gains)]
        columns += [self._column(metric, rows) for metric in metrics]
        return Board(f"Against {self.summary.reference}", list(map(self._stub, rows)), columns)

    @property
    def key(self) -> str:
        """How to read the scorecard."""
        guarded = " A guardrail shows the one-sided limit that is held against its bound."
        return (
            f"Each change has its {self.summary.level} interval, for all policies at once."
            + guarded * bool(self.tests)
        )

    def rule(self, test: GuardrailResult) -> str:
        """A guardrail in words, as in `quit at most +0.006`."""
        return f"{plain(test.metric)} {bound_of(test)}"

    @cached_property
    def passed_over(self) -> list[str]:
        """Why each policy that looks better than the choice on the reward was not chosen."""
        evaluation = self.summary.evaluation
        sign = -1 if evaluation.minimize else 1
        chosen = next((row.result.difference for row in self.candidates if row.recommended), 0.0)
        ahead = [
            row
            for row in self.candidates
            if evaluation.guardrails
            and sign * (row.result.difference - chosen) > 0
            and (evaluation.recommended is not None or row.result.verdict == "better")
        ]
        # One that may yet pass matters more than one that is out.
        shown = sorted(ahead, key=lambda row: not row.contender)[:_EXPLAINED]
        sentences = [self._why_not(row) for row in ahead if row in shown]
        if rest := [row.name for row in ahead if row not in shown]:
            sentences.append(f"The scorecard says why not {listed(rest)}.")
        return sentences

    @property
    def by_segment(self) -> str:
        """All the columns' findings, in brief."""
        tests = self.summary.evaluation.segment_tests
        alike = [plain(t.column) for t in tests if t.p_value and not (t.differing or t.moved)]
        notable = [self._finding(t).sentence for t in tests if plain(t.column) not in alike]
        rest = [f"No effect is shown to differ by {' or '.join(alike)}."] if alike else []
        return " ".join([*notable, *rest])

    def segments(
        self, policies: int, most: int | None = None
    ) -> Iterator[tuple[SegmentFinding, Board]]:
        """For each column, so many leading `policies` in each of its `most` largest segments."""
        evaluation = self.summary.evaluation
        for test in evaluation.segment_tests:
            every = [own for own in evaluation.segments if own.column == test.column]
            largest = {own.label for own in sorted(every, key=lambda own: -own.episodes)[:most]}
            shown = [own for own in every if own.label in largest]
            columns = [
                BoardColumn(
                    row.name,
                    "differs" * (row.result.policy in test.differing),
                    self._in_segments([own[row.result.policy] for own in shown]),
                )
                for row in self._leaders(test)[:policies]
            ]
            rows = [Stub(_label(s), f"{s.episodes:,} episodes") for s in shown]
            cut = f" ({len(shown)} largest)" * (len(shown) < len(every))
            yield self._finding(test), Board(test.column + cut, rows, columns)

    def _finding(self, test: SegmentTest) -> SegmentFinding:
        column = plain(test.column)
        if test.moved:
            sentence = f"The action seems to move {column}, so its segments cannot be trusted."
        elif test.p_value is None:
            sentence = f"There is {NO_INTERVAL} to compare the segments of {column}."
        elif test.differing:
            names = [r.name for r in self._leaders(test) if r.result.policy in test.differing]
            least = "< 0.001" if test.p_value < 0.001 else f"= {test.p_value:.1g}"
            sentence = f"The effect of {listed(names)} differs by {column} (p {least})."
            sentence += self._span(test)
        else:
            sentence = f"No effect is shown to differ by {column} (p = {test.p_value:.2g})."
        return SegmentFinding(sentence, bool(test.differing) and not test.moved)

    def _leaders(self, test: SegmentTest) -> list[Row]:
        """The choice, then those whose effect differs, then the rest."""
        return sorted(
            self.candidates,
            key=lambda row: (not row.recommended, row.result.policy not in test.differing),
        )

    def _span(self, test: SegmentTest) -> str:
        """The two segments that lie most surely apart, for the first policy that differs.

        These are gains, as were tested: lifts can rank segments the other way round.
        """
        row = next(row for row in self._leaders(test) if row.result.policy in test.differing)
        digits, where = self.summary.digits, f"where {plain(test.column)} is"
        found = [
            (ends, f"{digits.signed(result.difference)} {where} {_label(own)}")
            for own in self.summary.evaluation.segments
            if own.column == test.column
            and (ends := (result := own[row.result.policy]).simultaneous_interval)
        ]
        least, most = min(found, key=lambda f: f[0][1]), max(found, key=lambda f: f[0][0])
        return "" if least is most else f" For {row.name} the gain is {least[1]} and {most[1]}."

    def _in_segments(self, results: Sequence[PolicyResult]) -> list[ScoreTile]:
        tiles = _tiles(results, self.summary.digits, judged=True)
        for place, (row, tile) in enumerate(zip(results, tiles, strict=True)):
            if broken := [plain(m) for m, status in row.guardrails.items() if status == "failed"]:
                tiles[place] = tile._replace(detail=f"{tile.detail}; fails {listed(broken)}")
        return tiles

    def _stub(self, row: Row) -> Stub:
        statuses, verdict = row.result.guardrails.values(), row.result.verdict
        if row.recommended:
            return Stub(row.name, "Looks best" if self.summary.warning else "Adopt", "better", True)
        if "failed" in statuses:
            return Stub(row.name, "Breaks a guardrail", "worse")
        if verdict == "better":
            is_open = "open" in statuses
            note = "Guardrail still open" if is_open else "Safe, but gains less"
            note = note if statuses else "Gains less"
            return Stub(row.name, note, "unsupported" if is_open else "undecided")
        notes = {"worse": "Worse", "unsupported": "The logs lack its actions"}
        return Stub(row.name, notes.get(verdict, "No clear gain"), verdict)

    @cached_property
    def _digits(self) -> dict[str, Digits]:
        return {m.name: digits_for(m.policies) for m in self.summary.evaluation.metrics}

    def _column(self, metric: MetricResult, rows: Sequence[Row]) -> BoardColumn:
        digits = self._digits[metric.name]
        note = f"from {digits.number(metric.reference.value)}"
        results = {result.policy: result for result in metric.policies}
        tiles = _tiles([results[row.result.policy] for row in rows], digits, judged=False)
        for place, row in enumerate(rows):
            tests = [t for t in self.tests.get(row.result.policy, ()) if t.metric == metric.name]
            if not tests:
                continue
            note, test = ", ".join(map(bound_of, tests)), _worst(tests)
            figure = "" if test.estimate is None else self._change(test, test.estimate)
            tiles[place] = ScoreTile(figure, test.status, self._limit(test), TONES[test.status])
        return BoardColumn(plain(metric.name), note, tiles)

    def _change(self, test: GuardrailResult, change: float) -> str:
        return percent(change, "+") if test.relative else self._digits[test.metric].signed(change)

    def _limit(self, test: GuardrailResult) -> str:
        """The limit that shows a failure, or else the one that a pass needs."""
        if test.limits is None:
            return NO_INTERVAL
        upper = test.at_most != (test.status == "failed")
        if test.status == "open":
            return f"could be {self._change(test, test.limits[upper])}"
        return f"at {'most' if upper else 'least'} {self._change(test, test.limits[upper])}"

    def _why_not(self, row: Row) -> str:
        earns, more, _ = self.summary.words
        tests = self.tests[row.result.policy]
        test, gain = _worst(tests), row.percent or row.difference
        metric, start = plain(test.metric), f"{row.name} {earns} {more} ({gain}), but"
        if row.result.verdict != "better":
            start = f"{row.name} seems to {earns[:-1]} {more} ({gain}), but"
            if test.status != "failed":
                return f"{start} the logs do not show that it beats {self.summary.reference}."
        if test.limits is None or test.estimate is None:
            return f"{start} there is {NO_INTERVAL} to test its guardrail on {metric}."
        moves = f"{metric} moves by {self._change(test, test.estimate)}"
        if test.status == "failed":
            return f"{start} breaks a guardrail: {moves} (allowed: {bound_of(test)})."
        reach = self._change(test, test.limits[test.at_most])
        start += f" a guardrail is open: {moves}, perhaps {reach} (allowed: {bound_of(test)})."
        if test.episodes_needed is None:
            if row.result.unsupported:
                return f"{start} To settle it, log the actions that it lacks."
            return f"{start} It is too near the bound for more {self.summary.units} to settle it."
        outcome = "pass" if (test.estimate < test.bound) == test.at_most else "fail"
        needed = f"{test.episodes_needed:,} more {self.summary.units}"
        return f"{start} About {needed} would {outcome} it, if the estimate holds."


def _label(segment: SegmentResult) -> str:
    return plain(segment.label) or "(blank)"


def _worst(tests: Sequence[GuardrailResult]) -> GuardrailResult:
    """A failure, or else the open one that needs most data, or else the nearest to its bound."""

    def badness(test: GuardrailResult) -> tuple[int, float, float]:
        room = abs(test.bound - (test.estimate or 0.0))
        return list(TONES).index(test.status), -(test.episodes_needed or float("inf")), room

    return min(tests, key=badness)


def bound_of(test: GuardrailResult) -> str:
    """A guardrail's bound in words, as in `at most +0.006`."""
    bound = f"{100 * test.bound:+.6g}%" if test.relative else f"{test.bound:+.6g}"
    return f"at {'most' if test.at_most else 'least'} {bound if test.bound else 0}"


def _tiles(results: Sequence[PolicyResult], digits: Digits, *, judged: bool) -> list[ScoreTile]:
    """A column, in percent if all of it can be."""
    relative = all(
        own.lift is not None and (own.simultaneous_lift_interval or not own.simultaneous_interval)
        for own in results
    )
    return [_tile(own, digits, relative=relative, judged=judged) for own in results]


def _tile(result: PolicyResult, digits: Digits, *, relative: bool, judged: bool) -> ScoreTile:
    """Unless it is `judged`, a clear change is neither good nor bad."""
    figure, ends = digits.signed(result.difference), result.simultaneous_interval
    detail = NO_INTERVAL if ends is None else digits.interval(ends, "+")
    if relative and result.lift is not None:
        lifts = result.simultaneous_lift_interval
        figure, detail = percent(result.lift, "+"), percents(lifts) if lifts else detail
    if result.verdict not in ("better", "worse"):
        return ScoreTile(figure, "", "identical" if ends == (0, 0) else detail, "undecided")
    if judged:
        return ScoreTile(figure, result.verdict, detail, result.verdict)
    return ScoreTile(figure, "up" if result.difference > 0 else "down", detail, "moved")
