"""The design matrix: numbers, labels and blanks as columns that any learner can take."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.episodes import Episodes
from perp_ope.core.labels import is_number
from perp_ope.policies.rows.context import FEATURE, Context
from perp_ope.policies.rules.matching import vocabulary

_FIGURES = 40_000_000
"""The most that a sample's matrix may hold."""
_MOST_LEVELS, _FEWEST_ROWS = 200, 3
_FEW_NUMBERS = 30
"""A state column with more numbers than this is a number, and not a label."""
_KNOTS = (0.05, 0.25, 0.5, 0.75, 0.95)
_PAIRED = 10
"""Up to so many numbers, the curved basis has the product of each two."""
_FAR = 4.0
_QUANTILE_ROWS = 20_000


class Covariate(NamedTuple):
    """Something that was known before a row's action."""

    feature: str | None
    """Its name, if it is a feature."""
    cells: NDArray[Any]
    is_label: bool


@dataclass(frozen=True, eq=False)
class Covariates:
    """The features by name, the state's columns, and in episodes a summary of the steps so far."""

    features: Sequence[tuple[str, bool]]
    states: Sequence[tuple[NDArray[Any], bool]]
    horizon: int

    @classmethod
    def of(cls, context: Context, horizon: int) -> "Covariates":
        """In an order that does not depend on how the features were listed."""
        states: list[tuple[NDArray[Any], bool]] = []
        for index in range(len(context.space.state_columns)):
            words, codes = vocabulary(context.space, index)
            many = index < context.visible and len(words.labels) > _FEW_NUMBERS
            if many and all(map(is_number, words.labels)):
                states.append((np.array(words.labels, dtype=float)[codes], False))
            else:
                states.append((codes, True))
        features = [(name, FEATURE + name in context.labels) for name in sorted(context.features)]
        return cls(features, states, horizon)

    def __call__(self, batch: Episodes) -> list[Covariate]:
        found = [Covariate(n, batch.columns[FEATURE + n], kind) for n, kind in self.features]
        found += [Covariate(None, cells[batch.state], kind) for cells, kind in self.states]
        if self.horizon == 1:
            return found
        later, earned = batch.step > 0, np.zeros(len(batch.step))
        for rows in later_rows(batch):
            earned[rows] = earned[rows - 1] + batch.reward[rows - 1]
        return [
            *found,
            Covariate(None, batch.step + 0.0, False),
            Covariate(None, (np.roll(batch.action, 1) + 1) * later, True),
            Covariate(None, np.roll(batch.reward, 1) * later, False),
            Covariate(None, earned / np.maximum(batch.step, 1), False),
        ]


def later_rows(batch: Episodes) -> list[Ints]:
    """The rows of the second step, of the third, and so on. Each follows the row before it."""
    lengths, first = batch.lengths, batch.offsets[:-1]
    return [first[lengths > step] + step for step in range(1, int(lengths.max(initial=0)))]


class _Term(NamedTuple):
    """A standardised number, with 0 for a blank. Or, with a `level`, whether a cell is that."""

    source: int
    level: float | None = None
    centre: float = 0.0
    scale: float = 1.0


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """Nothing in it depends on a row's own action or reward, so all folds share it."""

    covariates: Covariates
    terms: Sequence[_Term]
    knots: dict[int, Floats]
    """By column, for the numbers that have more than two values."""

    @classmethod
    def of(cls, covariates: Covariates, batch: Episodes) -> "DesignMatrix":
        """A label has a column for each of its commonest values."""
        known, rows = covariates(batch), len(batch.step)
        labels = sum(own.is_label for own in known)
        room = min(_MOST_LEVELS, max((_FIGURES // rows - len(known)) // max(labels, 1), 2))
        terms, knots = list[_Term](), {}
        for source, (_, cells, is_label) in enumerate(known):
            if is_label:
                count = np.bincount(cells)
                levels = np.argsort(-count, kind="stable")[:room]
                levels = levels[(count[levels] >= _FEWEST_ROWS) & (count[levels] < rows)]
                terms += [_Term(source, float(level)) for level in levels]
                continue
            seen = cells[~np.isnan(cells)]
            if len(seen) and seen.min() < seen.max():
                centre, scale = float(seen.mean()), float(seen.std()) or 1.0
                some = ((seen[:_QUANTILE_ROWS] - centre) / scale).clip(-_FAR, _FAR)
                inner = np.unique(np.quantile(some, _KNOTS, method="nearest"))
                if len(inner := inner[(inner > some.min()) & (inner < some.max())]):
                    knots[len(terms)] = inner
                terms.append(_Term(source, None, centre, scale))
            if 0 < len(seen) < rows:
                terms.append(_Term(source, np.nan))
        return cls(covariates, terms, knots)

    def __call__(self, batch: Episodes) -> Floats:
        """[rows, d]."""
        known, matrix = self.covariates(batch), np.empty((len(self.terms), len(batch.step)))
        for column, (source, level, centre, scale) in zip(matrix, self.terms, strict=True):
            cells = known[source].cells
            if level is None:
                np.divide(cells - centre, scale, out=column)
                column[np.isnan(column)] = 0.0
            else:
                column[:] = np.isnan(cells) if np.isnan(level) else cells == level
        return np.ascontiguousarray(matrix.T)

    @property
    def owners(self) -> list[str | None]:
        """The feature behind each column, if any."""
        names = [name for name, _ in self.covariates.features]
        return [names[term.source] if term.source < len(names) else None for term in self.terms]

    @property
    def curves(self) -> int:
        """How many columns `curved` adds."""
        return sum(map(len, self.knots.values())) + len(self._pairs)

    def curved(self, matrix: Floats) -> Floats:
        """With a linear spline of each number, and where they are few, their products."""
        near = {column: matrix[:, column].clip(-_FAR, _FAR) for column in self.knots}
        more = np.empty((self.curves, len(matrix)))
        hinges = [(column, knot) for column, knots in self.knots.items() for knot in knots]
        for out, (column, knot) in zip(more, hinges, strict=False):
            (np.maximum if knot > 0 else np.minimum)(2 * (near[column] - knot), 0.0, out=out)
        for out, (one, other) in zip(more[len(hinges) :], self._pairs, strict=True):
            np.multiply(near[one], near[other], out=out)
        return np.hstack([matrix, more.T])

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations(self.knots, 2)) if len(self.knots) <= _PAIRED else []
