"""Patterns of step, state and action that an experiment must never play."""

import numpy as np

from perp_ope.data.labels import Space, nearest
from perp_ope.data.rules.conditions import Column, Conditions, required
from perp_ope.data.rules.matching import Matches
from perp_ope.data.rules.vocabulary import Vocabulary
from perp_ope.data.sources import Source, read_table
from perp_ope.errors import InputError
from perp_ope.mdp.arrays import Flags


def compile_patterns(source: Source, space: Space, horizon: int) -> Flags:
    """The cells that any row matches: [H, S, A].

    A row that matches nothing is an error, since a misspelt ban would protect nobody.
    """
    table = read_table(source, what="forbidden")
    action = required(table, "action", "Give each row the action that it forbids.")
    conditions = Conditions.of(table)
    matches = Matches.of(conditions, space)
    actions = Vocabulary(space.actions, {}).resolve(action, conditions)

    def refuse(row: int, problem: str) -> InputError:
        return InputError(f"{table.where(row)}: this forbids nothing, since {problem}. Correct it.")

    def misspelt(row: int, column: Column, labels: Vocabulary) -> InputError:
        text = column.texts[column.codes[row]]
        close = nearest(text, labels.labels) or list(labels.labels[:5])
        return refuse(row, f"no {column.name} is {text!r} (the nearest are {close})")

    barred = np.zeros((horizon, len(space.states), len(space.actions)), dtype=bool)
    for row, pattern in enumerate(matches.pattern.tolist()):
        begin, end = conditions.spans[conditions.step.codes[row]]
        if begin >= horizon:
            raise refuse(row, f"the last step is {horizon}")
        if (played := actions[action.codes[row]]) == []:
            raise misspelt(row, action, Vocabulary(space.actions, {}))
        for column, vocabulary, _, matched in matches.columns:
            if matched[column.codes[row]] == []:
                raise misspelt(row, column, vocabulary)
        states = matches.states[matches.offsets[pattern] : matches.offsets[pattern + 1]]
        if not len(states := states[states < len(space.states)]):
            raise refuse(row, f"no state has {conditions.describe(row)}")
        barred[begin:end, states[:, None], played or np.arange(len(space.actions))] = True
    return barred
