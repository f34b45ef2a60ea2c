"""A policy's probabilities, written out as rules that read back exactly."""

import numpy as np
import pandas as pd

from perp_ope.core.arrays import Floats
from perp_ope.core.labels import Space
from perp_ope.policies.rules.conditions import heading
from perp_ope.policies.rules.matching import vocabulary
from perp_ope.policies.rules.patterns import Range, escape, parse
from perp_ope.policies.rules.vocabulary import Vocabulary


def policy_frame(probabilities: Floats, space: Space, name: str | None = None) -> pd.DataFrame:
    """One row for each action that a policy [H, S, A] can take, under `name` if there is one."""
    step, state, action = np.nonzero(probabilities)
    columns: dict[str, object] = {} if name is None else {"policy": name}
    columns["step"] = step + 1
    for index, column in enumerate(space.state_columns):
        labels, codes = vocabulary(space, index)
        texts = np.array([_written(text, labels) for text in labels.labels], dtype=object)
        columns[heading(column)] = texts[codes[state]]
    columns["action"] = np.array(space.actions, dtype=object)[action]
    columns["probability"] = probabilities[step, state, action]
    return pd.DataFrame(columns)


def _written(text: str, labels: Vocabulary) -> str:
    """The label itself, which is what a platform looks up, unless it would match others too."""
    pattern = parse(text)
    if isinstance(pattern, Range) and (labels.bins or not labels.numbers_in(pattern)):
        return text
    return escape(text)
