"""Policies that are given as columns of the log, as functions, or as fitted classifiers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perp_ope.core.arrays import Floats, Ints
from perp_ope.core.labels import label, match, nearest
from perp_ope.errors import InputError, mention
from perp_ope.policies.rows.context import POLICY, Context, Situations
from perp_ope.policies.rows.decisions import SILENT, Play, RowPolicy

_ROUNDED = 2e-3
"""Probabilities that were rounded to three places or so are scaled to sum to 1."""
_AS_NUMBERS = {"true": "1", "false": "0"}


def are_models(policies: object) -> bool:
    """Whether this maps names to functions or classifiers, and is no table of rules."""
    return isinstance(policies, Mapping) and any(map(_is_model, policies.values()))


def _is_model(policy: object) -> bool:
    return callable(policy) or hasattr(policy, "predict")


def from_python(name: str, policy: Any, context: Context) -> RowPolicy:
    """A function, a classifier, or the one action that it always takes."""
    subject = f"The policy {name!r} of {mention('policies')}"
    if _is_model(policy):
        return _Model(subject, policy, context)
    if not (np.isscalar(policy) and label(policy)):
        raise InputError(
            f"{subject} is a {type(policy).__name__}. Give a function, a fitted classifier, or "
            "the action that it always takes."
        )
    return Always(int(action_codes(subject, [policy], context.space.actions)[0]))


def from_columns(name: str, column: str, carried: Mapping[str, str], context: Context) -> RowPolicy:
    """`carried` gives the log's column behind each name in `Episodes.columns`."""
    subject, key = f"The {mention('policy_column')} {column!r} of {name!r}", policy_key(name)
    actions = context.space.actions
    if key in carried:
        return _Actions(key, action_codes(subject, context.labels[key], actions))
    keys = [own for own in carried if own.startswith(key)]
    codes = match([own.removeprefix(key) for own in keys], actions)
    known = {own: code for own, code in zip(keys, codes, strict=True) if code is not None}
    for own in known.keys() & context.labels.keys():
        raise InputError(f"{subject}: {carried[own]!r} holds text. Give it probabilities.")
    note = ""
    if others := [carried[own] for own in keys if own not in known]:
        note = f" {others[:3]} were left out, as they name none of the log's actions."
    if lacking := [text for code, text in enumerate(actions) if code not in codes]:
        note += f" No column was found for {lacking[:5]}."
    if not known:
        raise InputError(f"{subject} matches no action's column.{note} Name one for each action.")
    return _Probabilities(subject, known, actions, note)


def policy_key(name: str) -> str:
    """Its column's name in `Episodes.columns`. Those of probabilities end with their action."""
    return f"{POLICY}{name!r}"


def action_codes(subject: str, given: Sequence[Any], actions: Sequence[str]) -> Ints:
    """Each label's action. A blank is `SILENT`, and an action that the log lacks an error."""
    texts = [label(text) for text in given]
    codes = []
    for text, code in zip(texts, match(texts, actions), strict=True):
        if code is None and _AS_NUMBERS.get(text) in actions:
            code = actions.index(_AS_NUMBERS[text])
        if code is None and text:
            raise InputError(
                f"{subject} gives the action {text[:60]!r}, which never occurs in the log, so "
                "nothing is known of it. Give one of the log's actions, such as "
                f"{nearest(text, actions) or list(actions[:10])}."
            )
        codes.append(SILENT if code is None else code)
    return np.array(codes, dtype=np.int32)


def _checked(subject: str, chances: Floats, actions: Sequence[str], note: str = "") -> Floats:
    """A row that is all blank is left to the reference."""
    blank = np.isnan(chances).all(axis=1)
    chances = np.where(np.isnan(chances), 0.0, chances)
    sums = chances.sum(axis=1)
    outside = np.asarray(((chances < 0) | (chances > 1 + _ROUNDED)).any(axis=1))
    if (wrong := outside | (~blank & ~(np.abs(sums - 1) <= _ROUNDED))).any():
        row = int(wrong.argmax())
        shown = [f"{a}: {p:.6g}" for a, p in zip(actions, chances[row], strict=True) if p]
        fault = "lie outside 0 to 1" if outside[row] else f"sum to {sums[row]:.6g}, not to 1"
        raise InputError(
            f"{subject} gives probabilities that {fault} ({', '.join(shown[:10]) or 'all are 0'})."
            f"{note} In each row, give each action's probability, so that they sum to 1."
        )
    scaled: Floats = chances / np.where(blank, 1.0, sums)[:, None]
    return scaled


@dataclass(frozen=True)
class Always:
    """One action in every row."""

    action: int

    def __call__(self, rows: Situations) -> Play:
        return np.full(len(rows.batch.step), self.action, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class _Actions:
    key: str
    codes: Ints

    def __call__(self, rows: Situations) -> Play:
        return self.codes.take(rows.batch.columns[self.key])


@dataclass(frozen=True, eq=False)
class _Probabilities:
    subject: str
    columns: Mapping[str, int]
    actions: Sequence[str]
    note: str

    def __call__(self, rows: Situations) -> Play:
        chances = np.full((len(rows.batch.step), len(self.actions)), np.nan)
        for key, action in self.columns.items():
            chances[:, action] = rows.batch.columns[key]
        return _checked(self.subject, chances, self.actions, self.note)


@dataclass(frozen=True, eq=False)
class _Model:
    subject: str
    model: Any
    context: Context

    def __call__(self, asked: Situations) -> Play:
        rows, actions = asked.frame(), self.context.space.actions
        try:
            given = self._predicted(rows) if hasattr(self.model, "predict") else self.model(rows)
        except Exception as error:
            raise InputError(
                f"{self.subject} failed with {type(error).__name__}: {str(error)[:300]}. It is "
                f"given the columns {list(rows.columns)[:20]}. Name any other that it needs with "
                f"{mention('feature')}."
            ) from error
        is_frame = isinstance(given, pd.DataFrame)
        if not (is_frame or isinstance(given, pd.Series)):
            given = np.asarray(given, dtype=None if isinstance(given, np.ndarray) else object)
        if given.shape[:1] != (len(rows),) or given.ndim != 1 + is_frame:
            raise InputError(
                f"{self.subject} was given {len(rows):,} rows, and returned the shape "
                f"{given.shape}. Return one action for each row, or a pandas frame of "
                "probabilities with a row for each row and a column named for each action."
            )
        if isinstance(given, pd.DataFrame | pd.Series) and given.index.dtype.kind == "i":
            # As pandas would, line up rows that were sorted or grouped with those that were given.
            given = given.sort_index() if given.index.sort_values().equals(rows.index) else given
        if not is_frame:
            try:
                codes, distinct = pd.factorize(given)
            except TypeError:
                raise InputError(
                    f"{self.subject} returned lists or records. Return one action for each row."
                ) from None
            known = np.append(action_codes(self.subject, list(distinct), actions), SILENT)
            return np.asarray(known.take(codes))
        return _checked(self.subject, self._by_action(given), actions)

    def _by_action(self, given: pd.DataFrame) -> Floats:
        actions = self.context.space.actions
        codes = action_codes(self.subject, list(given.columns), actions)
        numeric = all(kind.kind in "fiub" for kind in given.dtypes)
        if not numeric or len({*codes.tolist()} - {SILENT}) < len(codes):
            raise InputError(
                f"{self.subject} returned a frame with the columns {list(given.columns)[:10]}. "
                "Give it one column of numbers for each action."
            )
        chances = np.full((len(given), len(actions)), np.nan)
        chances[:, codes] = given.to_numpy(dtype=float, na_value=np.nan)
        return chances

    def _predicted(self, rows: pd.DataFrame) -> Any:
        """A classifier gets the columns that it was fitted on, or else the features in order."""
        if (names := getattr(self.model, "feature_names_in_", None)) is not None:
            return self.model.predict(rows[list(names)])
        features = rows[list(self.context.features)]
        is_fitted_on_arrays = hasattr(self.model, "n_features_in_")
        return self.model.predict(features.to_numpy() if is_fitted_on_arrays else features)
