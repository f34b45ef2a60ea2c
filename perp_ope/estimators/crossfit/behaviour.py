"""The behaviour policy μ: its fitted propensities, and the actions without overlap."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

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
"""Where an action should have been taken this often even at its least propensity, it is closed."""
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
            return self.frequencies[step % steps, state % states]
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
        return np.bincount(place, rows.weight)[place] - np.bincount(own, rows.weight)[own]

    usual = model.frequencies.mean(axis=(0, 1))[rows.action]
    return (elsewhere(cell * rows.actions + rows.action) + usual) / (elsewhere(cell) + 1)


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


class _Closed(NamedTuple):
    """Where one covariate rules an action out: at some labels, or outside a range."""

    source: int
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
    closed: Sequence[_Closed]

    def __call__(self, batch: Episodes, x: Floats, shares: Floats) -> tuple[Floats | None, Flags]:
        """μ̂ of the action taken [n], if there is a model, and the actions without overlap [n, A].

        μ̂ is held above its floor in the behaviour policy's log. In the reference's it is 0 there.
        """
        taken = np.arange(len(batch.step)), batch.action
        lacking = np.tile(self.usual == 0, (len(batch.step), 1))
        if self.open is not None:
            lacking |= ~self.open[batch.state]
        if self.model is not None:
            chances = self.model(batch.step, batch.state, x, shares) * ~lacking
            chances = ratio(chances, chances.sum(axis=1, keepdims=True))
            lacking |= chances < FLOOR * self.usual
            held = np.maximum(chances[taken], FLOOR * self.usual[batch.action])
            return held * ~(lacking[taken] & batch.reference.repeat(batch.lengths)), lacking
        assert batch.propensity is not None
        known = self.covariates(batch) if self.closed else []
        for source, action, labels, low, high in self.closed:
            cells = known[source].cells
            outside = (cells < low) | (cells > high) if labels is None else np.isin(cells, labels)
            lacking[:, action] |= outside
        lacking[batch.propensity > _CERTAIN] = True
        lacking[taken] = False
        return None, lacking


def closed_regions(training: Training, covariates: Covariates) -> list[_Closed]:
    """Rules of eligibility that a log with propensities shows, one covariate at a time."""
    batch, found = training.episodes, []
    assert batch.propensity is not None
    draws = np.ones(len(batch.step))
    if training.unit is not None:
        draws /= np.bincount(training.unit)[training.unit]
    known = covariates(batch)
    for action in np.unique(batch.action).tolist():
        rows = np.flatnonzero(batch.action == action)
        enough = _OVERDUE / batch.propensity[rows].min()
        for source, (_, cells, is_label) in enumerate(known if enough < len(draws) else ()):
            if is_label:
                overdue = np.bincount(cells, draws) > enough
                overdue[cells[rows]] = False
                found += [_Closed(source, action, np.flatnonzero(overdue))] * bool(overdue.any())
                continue
            own = cells[rows]
            low, high = np.fmin.reduce(own, initial=np.inf), np.fmax.reduce(own, initial=-np.inf)
            low = low if draws[cells < low].sum() > enough else -np.inf
            high = high if draws[cells > high].sum() > enough else np.inf
            if low > -np.inf or high < np.inf:
                found.append(_Closed(source, action, None, low, high))
    return found
