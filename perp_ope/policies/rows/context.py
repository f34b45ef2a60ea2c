"""The context of a decision: the features and the state that a policy or a model may read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from perp_ope.core.episodes import Episodes
from perp_ope.core.labels import Space, is_number

FEATURE, POLICY = "feature:", "policy:"
"""What begins the name of such a column in `Episodes.columns` and `Sample.labels`."""
_COPIES_ON_WRITE = not pd.__version__.startswith("2.")


@dataclass(frozen=True, eq=False)
class Context:
    """The names and labels behind a batch's codes."""

    space: Space
    visible: int
    """How many of its state columns a policy may read. Periods and open actions come after."""
    features: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]
    """Those of the sample. A feature that has none is a number, and NaN where it is blank."""

    def frame(self, batch: Episodes) -> pd.DataFrame:
        """The features, the state's columns, and the step counted from 1."""
        columns = {}
        for name in self.features:
            cells, labels = batch.columns[FEATURE + name], self.labels.get(FEATURE + name)
            if labels is not None:
                cells = np.array([text or np.nan for text in labels], dtype=object)[cells]
            columns[name] = cells
        for name, cells in self._states.items():
            columns.setdefault(name, cells[batch.state])
        columns.setdefault("step", batch.step + 1)
        return pd.DataFrame(columns)

    @cached_property
    def _states(self) -> dict[str, NDArray[Any]]:
        found = {}
        for index, name in enumerate(self.space.state_columns[: self.visible]):
            texts = [state[index] for state in self.space.states]
            found[name] = np.array(texts, dtype=float if all(map(is_number, texts)) else object)
        return found


@dataclass(frozen=True, eq=False)
class Situations:
    """The rows that policies are asked about."""

    batch: Episodes
    context: Context

    def frame(self) -> pd.DataFrame:
        """One that a user's function may change."""
        return self._frame.copy(deep=not _COPIES_ON_WRITE)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self.context.frame(self.batch)
