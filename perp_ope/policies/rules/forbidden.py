"""Patterns of step, state and action that an experiment must never play."""

from collections.abc import Callable

import numpy as np

from perp_ope.core.arrays import Flags
from perp_ope.core.labels import Space, nearest
from perp_ope.data.sources import Source, read_table
from perp_ope.errors import InputError
from perp_ope.policies.rules.conditions import Column, Conditions, required
from perp_ope.policies.rules.matching import Matches
from perp_ope.policies.rules.vocabulary import Vocabulary


def compile_patterns(
    source: Source, space: Space, horizon: int, *, idle: Callable[[str], None] | None = None
) -> Flags:
    """The cells that any row matches: [H, S, A].

    A row that matches nothing is an error, since a misspelt ban would protect nobody. Where `space`
    may be only part of the platform, give `idle`, which is told of each such row instead.
    """
    table = read_table(source, what="forbidden")
    action = required(table, "action", "Give each row the action that it forbids.")
    conditions = Conditions.of(table)
    matches = Matches.of(conditions, space)
    vocabulary = Vocabulary(space.actions, {})
    actions = vocabulary.resolve(action, conditions)
    columns = [(action, vocabulary, actions)]
    columns += [(column, labels, matched) for column, labels, _, matched in matches.columns]

    barred = np.zeros((horizon, len(space.states), len(space.actions)), dtype=bool)
    for row, pattern in enumerate(matches.pattern.tolist()):
        begin, end = conditions.spans[conditions.step.codes[row]]
        states = matches.states[matches.offsets[pattern] : matches.offsets[pattern + 1]]
        states = states[states < len(space.states)]
        problems = [f"the last step is {horizon}"] if begin >= horizon else []
        problems += [
            _misspelt(row, column, labels)
            for column, labels, matched in columns
            if matched[column.codes[row]] == []
        ]
        if not len(states):
            problems.append(f"no state has {conditions.describe(row)}")
        if not problems:
            played = actions[action.codes[row]] or np.arange(len(space.actions))
            barred[begin:end, states[:, None], played] = True
            continue
        message = f"{table.where(row)}: this forbids nothing, since {problems[0]}."
        if idle is None:
            raise InputError(f"{message} Correct it.")
        idle(message)
    return barred


def _misspelt(row: int, column: Column, labels: Vocabulary) -> str:
    text = column.texts[column.codes[row]]
    close = nearest(text, labels.labels) or list(labels.labels[:5])
    return f"no {column.name} is {text!r} (the nearest are {close})"
