"""The behaviour policy μ: its fitted propensities, and the actions without overlap."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from perp_ope.core.arrays import Flags, Floats, Ints, ratio, total
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Episodes
from perp_ope.errors import InputError, mention
from perp_ope.estimators.crossfit.design import Covariates
from perp_ope.estimators.crossfit.learners import (
    FEWEST_TO_BOOST,
    blaming,
    boost,
    fitted_copy,
    out_of_fold,
    takes_weights,
    weighed,
)
from perp_ope.estimators.crossfit.ridge import Examples
from perp_ope.estimators.crossfit.training import Training
from perp_ope.options.evaluation import EvaluationOptions

FLOOR = 0.01
"""A fitted propensity under this part of the action's share of the log counts as no overlap."""
_CERTAIN = 1 - 1e-6
_OVERDUE = 15
"""An action that should have been taken this often is not merely unlucky."""
_MOST_CELLS = 10_000_000
_MOST_BOOSTED_ACTIONS = 20
_STRENGTHS = (0.02, 10.0)


@dataclass(frozen=True, eq=False)
class PropensityModel:
    """μ̂: frequencies, or for each fold a classifier that was fitted without it."""

    learner: str
    frequencies: Floats
    """[H or 1, S or 1, A]."""
    classifiers: Sequence[Any] = ()

    def __call__(self, step: Ints, state: Ints, x: Floats, shares: Floats) -> Floats:
        """[n, A]."""
        steps, states, actions = self.frequencies.shape
        if not self.classifiers:
            return np.asarray(self.frequencies[step % steps, state % states])
        with blaming("propensity_model"):
            return out_of_fold(
                lambda k, own: _chances(self.classifiers[k], own, actions), x, shares
            )


def frequencies(log: Counts, actions: int, *, by_state: bool) -> PropensityModel:
    """Over the whole log, by step and perhaps by state."""
    horizon, states, _ = log.shape
    by_state &= horizon * states * actions <= _MOST_CELLS
    shape = horizon, states if by_state else 1, actions
    cell = np.ravel_multi_index((log.step, log.state * by_state, log.action), shape)
    count = total(cell, log.count, int(np.prod(shape))).reshape(shape)
    return PropensityModel("frequencies", ratio(count, count.sum(axis=2, keepdims=True)))


def fit_propensities(
    log: Counts, training: Training, examples: Examples, options: EvaluationOptions, asked: Any
) -> PropensityModel:
    """A richer model is taken only if its held-out log loss is a standard error less."""
    own, batch = training.logging, training.episodes
    rows, step, state = examples.take(own), batch.step[own], batch.state[own]
    plain, by_state = (frequencies(log, rows.actions, by_state=b) for b in (False, True))
    rests = [rows.fold != fold for fold in range(rows.folds)]
    can_learn = all(len(np.unique(rows.action[rest])) > 1 for rest in rests) and rows.x.size
    if asked == "frequencies" or not can_learn:
        return by_state
    if asked is not None and not isinstance(asked, str):
        if options.weight and not takes_weights(asked):
            raise InputError(
                f"With {mention('weight')}, the {mention('propensity_model')} must take "
                "`sample_weight`. Give one that does, or leave it out."
            )
        with blaming("propensity_model"):
            fits = [fitted_copy(asked, rows.x[r], rows.action[r], rows.weight[r]) for r in rests]
        return PropensityModel(type(asked).__name__, plain.frequencies, fits)

    unit = np.arange(len(own)) if training.unit is None else training.unit[own]
    taken, simple = (np.arange(len(own)), rows.action), []
    if asked is None:
        simple = [by_state] if options.period or options.available else [plain, by_state]
    rivals = [(model, _counted(model, rows, step, state)) for model in simple]
    for strength in _STRENGTHS if asked != "boosting" else ():
        fits = [_logistic(rows, rest, strength) for rest in rests]
        model = PropensityModel("logistic", plain.frequencies, fits)
        rivals.append((model, model(step, state, rows.x, rows.shares)[taken]))
    best, chance = rivals[0] if rivals else (plain, np.ones(len(own)))
    for model, other in rivals[1:]:
        if _beats(other, chance, rows.weight, unit, model.learner != best.learner):
            best, chance = model, other
    worth = len(own) >= FEWEST_TO_BOOST and rows.actions <= _MOST_BOOSTED_ACTIONS
    if (asked == "boosting" or (asked is None and worth)) and (held := ~rests[0]).any():
        from sklearn.ensemble import HistGradientBoostingClassifier

        fit = partial(boost, HistGradientBoostingClassifier, rows, rows.action)
        trial = fit(0, None)
        other = _chances(trial, rows.x[held], rows.actions)[
            np.arange(held.sum()), rows.action[held]
        ]
        if asked or _beats(other, chance[held], rows.weight[held], unit[held], True):
            fits = [trial, *(fit(fold, trial.n_iter_) for fold in range(1, rows.folds))]
            return PropensityModel("boosting", plain.frequencies, fits)
    return best


def _counted(model: PropensityModel, rows: Examples, step: Ints, state: Ints) -> Floats:
    """The chance that such frequencies, from the other folds, give to each row's action."""
    states = model.frequencies.shape[1]
    cell = step.astype(np.int64) * states + state % states

    def elsewhere(keys: Ints) -> Floats:
        place = np.unique(keys, return_inverse=True)[1]
        own = place * rows.folds + rows.fold
        return np.asarray(total(place, rows.weight, 0)[place] - total(own, rows.weight, 0)[own])

    usual = model.frequencies.mean(axis=(0, 1))[rows.action]
    return ratio(elsewhere(cell * rows.actions + rows.action) + usual, elsewhere(cell) + 1)


def _beats(one: Floats, other: Floats, weight: Floats, unit: Ints, clearly: bool) -> bool:
    gain = np.bincount(unit, weight * np.log((one + 1e-6) / (other + 1e-6)))
    return bool(gain.sum() > clearly * np.sqrt(gain @ gain))


def _logistic(rows: Examples, rest: Flags, strength: float) -> Any:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(C=strength, max_iter=1_000)
    return model.fit(rows.x[rest], rows.action[rest], weighed(rows.weight[rest]))


def _chances(classifier: Any, x: Floats, actions: int) -> Floats:
    chances = np.zeros((len(x), actions))
    chances[:, classifier.classes_] = classifier.predict_proba(x)
    if not np.allclose(chances.sum(axis=1), 1, atol=1e-3) or chances.min() < 0:
        raise ValueError("its probabilities do not sum to 1")
    return chances


class _ClosedRegion(NamedTuple):
    """Where one covariate rules an action out: at some labels, or outside a range."""

    source: int
    """Its place among the covariates, after which comes the action's fitted propensity."""
    action: int
    labels: Ints | None
    low: float = -np.inf
    high: float = np.inf


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What is known of μ beyond the propensity of the action taken."""

    covariates: Covariates
    usual: Floats
    """[A]: the actions' shares of the log."""
    open: Flags | None
    model: PropensityModel | None
    closed: Sequence[_ClosedRegion] = ()

    def __call__(self, batch: Episodes, x: Floats, shares: Floats) -> tuple[Floats | None, Flags]:
        """μ̂ of the action taken [n], if there is a model, and the actions without overlap [n, A].

        μ̂ is held above its floor in the behaviour policy's log. In the reference's it is 0 there.
        """
        taken = np.arange(len(batch.step)), batch.action
        lacking = np.tile(self.usual == 0, (len(batch.step), 1))
        if self.open is not None:
            lacking |= ~self.open[batch.state]
        chances = self.model(batch.step, batch.state, x, shares) if self.model else None
        known = self.covariates(batch) if self.closed else []
        for source, action, labels, low, high in self.closed:
            fitted = chances[:, action] if chances is not None and source == len(known) else None
            cells = known[source].cells if fitted is None else fitted
            outside = (cells < low) | (cells > high) if labels is None else np.isin(cells, labels)
            lacking[:, action] |= outside
        if batch.propensity is not None:
            lacking[batch.propensity > _CERTAIN] = True
        in_reference = batch.reference.repeat(batch.lengths)
        lacking[taken] &= in_reference
        if chances is None:
            return None, lacking
        chances = chances * ~lacking
        chances = ratio(chances, chances.sum(axis=1, keepdims=True))
        lacking |= chances < FLOOR * self.usual
        held = np.maximum(chances[taken], FLOOR * self.usual[batch.action])
        return held * ~(lacking[taken] & in_reference), lacking

    def with_closed_regions(self, training: Training, examples: Examples) -> "Behaviour":
        """With the rules of eligibility that the log shows, one covariate at a time.

        An action is closed where it is long overdue: by its least logged propensity, or else by
        its fitted one. No fit reaches 0, so it is also closed where its rate is under the floor.
        """
        batch, own, found = training.episodes, training.logging, list[_ClosedRegion]()
        known = [(cells[own], is_label) for _, cells, is_label in self.covariates(batch)]
        action, draws = batch.action[own], np.ones(len(own))
        if training.unit is not None:
            draws /= np.bincount(training.unit[own])[training.unit[own]]
        chances = None
        if self.model is not None and self.model.classifiers:
            rows = examples.take(own)
            chances = self.model(batch.step[own], batch.state[own], rows.x, rows.shares)
        for played in np.unique(action).tolist():
            taken, columns = action == played, known
            if chances is not None:
                columns = [*known, (chances[:, played], False)]
            if batch.propensity is not None:
                due = draws * batch.propensity[own][taken].min()
            else:
                rate = 0.0 if chances is None else chances[:, played]
                due = draws * np.maximum(rate, _OVERDUE * FLOOR * self.usual[played])
            for source, (cells, is_label) in enumerate(columns if due.sum() > _OVERDUE else ()):
                if region := _overdue(cells, is_label, taken, due):
                    found.append(_ClosedRegion(source, played, *region))
        return replace(self, closed=found)


def _overdue(
    cells: NDArray[Any], is_label: bool, taken: Flags, due: Floats
) -> tuple[Ints | None, float, float] | None:
    seen = cells[taken]
    if is_label:
        overdue = np.bincount(cells, due) > _OVERDUE
        overdue[seen] = False
        return (np.flatnonzero(overdue), -np.inf, np.inf) if overdue.any() else None
    low, high = np.fmin.reduce(seen, initial=np.inf), np.fmax.reduce(seen, initial=-np.inf)
    low = low if due[cells < low].sum() > _OVERDUE else -np.inf
    high = high if due[cells > high].sum() > _OVERDUE else np.inf
    return (None, low, high) if low > -np.inf or high < np.inf else None
