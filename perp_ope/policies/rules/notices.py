"""Warnings about rules that probably do not say what their writer meant."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from perp_ope.core.arrays import Flags, Ints
from perp_ope.core.labels import Space, nearest
from perp_ope.mdp.policies import NO_RULE, Policies
from perp_ope.notices import NAMED, Notice, listed
from perp_ope.policies.rules.conditions import Column
from perp_ope.policies.rules.matching import Matches
from perp_ope.policies.rules.patterns import Range, number, parse
from perp_ope.policies.rules.reading import Rules
from perp_ope.policies.rules.vocabulary import Vocabulary


def unknown_actions(rules: Rules, unknown: Sequence[str], space: Space) -> Iterator[Notice]:
    """Actions that rules play and the logs lack."""

    def described(action: str) -> str:
        row = rules.action.first_row(rules.action.texts.index(action))
        return f"{action!r} ({rules.table.where(row)}; nearest: {_nearest(action, space.actions)})"

    if unknown:
        yield Notice(
            "unknown_action",
            f"Some rules take an action that never occurs: {listed(unknown, described, '; ')}. "
            "Nothing is known of what it earns. Correct the spelling, or log that action.",
        )


def idle_rules(rules: Rules, matches: Matches, first: Ints) -> Iterator[Notice]:
    """Rules that match nothing, and rules that always lose to an earlier one."""
    conditions, rows, horizon = rules.conditions, rules.first_row, len(first)
    late = conditions.spans[conditions.step.codes[rows], 0] >= horizon
    nowhere = late | np.isin(matches.pattern[rows], matches.unmatched)

    def described(rule: int) -> str:
        cause = f"the last step is {horizon}" if late[rule] else _offer(matches, int(rows[rule]))
        return f"{rules.describe(rule)} ({rules.where(rule)}; {cause})"

    if idle := np.flatnonzero(nowhere).tolist():
        yield Notice(
            "unmatched_rule",
            f"Some rules match nothing that occurs: {listed(idle, described, '; ')}. They have no "
            "effect on the estimates. Correct them if they are misspelt.",
        )

    used = np.zeros(len(rows) + 1, dtype=bool)
    used[first] = True
    # A last rule for everything else is good practice even where nothing is left for it.
    specific = np.zeros(len(rows), dtype=bool)
    for column in (conditions.step, *conditions.states):
        specific |= np.array([parse(text) is not None for text in column.texts])[column.codes[rows]]
    yield from shadowed(rules, np.flatnonzero(~used[:-1] & ~nowhere & specific).tolist())


def shadowed(rules: Rules, hidden: Sequence[int]) -> Iterator[Notice]:
    """Rules that always lose to an earlier one."""
    if hidden:
        yield Notice(
            "shadowed_rule",
            "Some rules never apply, since earlier ones match all that they do: "
            f"{listed(hidden, rules.located, '; ')}. The first match wins: put narrow rules before "
            "wide ones.",
        )


def never_departing(
    rules: Rules, matches: Matches, known: Policies, reference: int | None, occurs: Flags | None
) -> Iterator[Notice]:
    """Candidates that do as the reference does in every state that occurs."""
    departs = known.choice != (NO_RULE if reference is None else known.choice[:, :, [reference]])
    if occurs is not None:
        departs &= occurs[:, :, None]
    same = [int(p) for p in np.flatnonzero(~departs.any(axis=(0, 1))) if p != reference]

    def described(policy: int) -> str:
        rows = np.flatnonzero(rules.policy.codes == policy)
        missed = rows[np.isin(matches.pattern[rows], matches.unmatched)]
        offer = f" ({_offer(matches, int(missed[0]))})" if len(missed) else ""
        return f"{rules.names[policy]!r}{offer}"

    if same:
        yield Notice(
            "same_as_reference",
            f"Some candidates never depart from the reference in the states that occur: "
            f"{listed(same, described, '; ')}. Their difference is 0 for that reason alone. Check "
            "their labels and the order of their rules.",
        )


def loose_patterns(rules: Rules, matches: Matches) -> Iterator[Notice]:
    """Blanks that were read as wildcards, and ranges over labels that are not all numbers."""
    blank = [rules.conditions.step] if "" in rules.conditions.step.texts else []
    for column, vocabulary, _, matched in matches.columns:
        if "" in column.texts and matched[column.texts.index("")] is None:
            blank.append(column)
        ranges = [
            text
            for text in column.texts
            if isinstance(parse(text), Range) and text not in vocabulary.labels
        ]
        if ranges and (words := vocabulary.words):
            yield Notice(
                "range_skips_labels",
                f"The range {ranges[0]} in the column {column.name!r} matches numbers only, so it "
                f"passes over {listed(words, repr, '; ')}. If it "
                "should take those too, give each a rule of its own.",
            )
    yield from blanks(rules, blank)


def blanks(rules: Rules, blank: Sequence[Column]) -> Iterator[Notice]:
    """Columns whose blank cells were read as wildcards."""
    if blank:
        row = blank[0].first_row(blank[0].texts.index(""))
        yield Notice(
            "blank_pattern",
            f"Blank cells in the rules were read as *, which matches everything (the first: "
            f"{rules.table.where(row)}, column {blank[0].name!r}). Write * there if that is meant.",
        )


def steps_lined_up(rules: Rules, first_step: int | None) -> Iterator[Notice]:
    """Rules that name steps, for a log that does not count from 1."""
    named = any(parse(text) is not None for text in rules.conditions.step.texts)
    if named and first_step not in (1, None):
        yield Notice(
            "steps_lined_up",
            f"Steps in rules count from 1, and the log counts from {first_step}. So step 1 of the "
            f"rules is the log's step {first_step}, each episode's first decision. If the rules "
            "use the log's numbers, renumber them.",
        )


def _offer(matches: Matches, row: int) -> str:
    for column, vocabulary, _, matched in matches.columns:
        if matched[code := column.codes[row]] == []:
            text = column.texts[code]
            lacking = f"no {column.name} is {text!r}"
            if not vocabulary.words and number(text) is not None:
                return lacking  # A number that did not occur is no misspelling of another.
            near = _nearest(text, vocabulary.labels)
            return f"{lacking}, nearest: {near}{_syntax(text, vocabulary)}"
    return "those labels never occur together"


def _syntax(text: str, vocabulary: Vocabulary) -> str:
    """How to write what looks like a range or a list in some other notation."""
    if len(parts := re.split(r" *[,;|] *| or ", text)) > 1 and set(parts) <= set(vocabulary.labels):
        return "; give each label a row of its own"
    numeric = len(vocabulary.words) < len(vocabulary.labels)
    if numeric and re.search(r"\d", text) and isinstance(parse(text), str) and number(text) is None:
        return "; a range is written 2..5, 2.. or ..<5"
    return ""


def _nearest(text: str, labels: Sequence[str]) -> str:
    return ", ".join(map(repr, nearest(text, labels) or labels[:NAMED]))
