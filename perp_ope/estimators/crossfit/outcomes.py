"""The outcome model: a regression on the features for each action, chosen by held-out variance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perp_ope.core.arrays import Floats, Ints
from perp_ope.estimators.crossfit.design import DesignMatrix
from perp_ope.estimators.crossfit.learners import (
    FEWEST_TO_BOOST,
    blaming,
    boost,
    fitted_copy,
    out_of_fold,
)
from perp_ope.estimators.crossfit.ridge import Examples, RidgeFit, ridge

_ROWS_A_COLUMN = 5
_FIGURES = 40_000_000
_WORTH = 0.01
"""The share of the held-out variance that boosting must remove, to be worth its time."""
_ONE_HOT = 32
_FEWEST_ROWS = 10
"""With fewer rows, an action gets its mean in place of a user's estimator."""


@dataclass(frozen=True, eq=False)
class Regression:
    """K models of T targets, each fitted without one fold."""

    learner: str
    linear: RidgeFit
    span: tuple[Floats, Floats]
    """The targets' extremes, which no prediction passes."""
    splines: DesignMatrix | None = None
    trees: tuple[Any, ...] = ()
    """By fold, boosted on what the ridge leaves, in units of `scale`."""
    scale: float = 1.0
    own: dict[tuple[int, int], Any] | None = None
    """By fold and action, a user's estimator."""

    def __call__(self, x: Floats, shares: Floats) -> Floats:
        """[n, A, T]."""
        return out_of_fold(self.table, x, shares)

    def table(self, fold: int, x: Floats) -> Floats:
        """By one fold's model."""
        table = self.linear.table(fold, self.splines.curved(x) if self.splines else x)
        table = table.clip(*self.span)
        actions = table.shape[1]
        for action in range(actions):
            if self.trees:
                played = _with_action(x, np.full(len(x), action), actions)
                table[:, action, 0] += self.scale * self.trees[fold].predict(played)
            if self.own and (fold, action) in self.own:
                with blaming("outcome_model"):
                    table[:, action, 0] = _predicted(self.own[fold, action], x)
        return table.clip(*self.span)


def fit_outcome(rows: Examples, target: Floats, design: DesignMatrix, asked: Any) -> Regression:
    """By the learner that was asked for, or else by the simplest that is as good as any."""
    targets = target[:, None]
    if asked is not None and (asked == "none" or not isinstance(asked, str)):
        means = _by_ridge("none", rows._replace(x=rows.x[:, :0]), targets)
        return means if asked == "none" or not rows.x.size else _by_user(means, rows, target, asked)
    found = fit_ridge(rows, targets, design)
    if asked == "ridge" or not rows.x.size or (asked is None and len(target) < FEWEST_TO_BOOST):
        return found
    return _boosted(found, rows, target, forced=asked is not None)


def fit_ridge(rows: Examples, targets: Floats, design: DesignMatrix) -> Regression:
    """On the features as they are or on their splines. An infinite penalty is no adjustment."""
    found, width = _by_ridge("ridge", rows, targets), rows.x.shape[1] + design.curves
    room = min(len(targets) // _ROWS_A_COLUMN, _FIGURES // len(targets), rows.widest)
    if design.curves and width <= room:
        curved = _by_ridge("splines", rows._replace(x=design.curved(rows.x)), targets)
        if curved.linear.loss.sum() < found.linear.loss.sum():
            found = replace(curved, splines=design)
    return found if found.linear.slope.any() else replace(found, learner="none")


def _by_ridge(learner: str, rows: Examples, targets: Floats) -> Regression:
    return Regression(learner, ridge(rows, targets), (targets.min(axis=0), targets.max(axis=0)))


def _boosted(start: Regression, rows: Examples, target: Floats, *, forced: bool) -> Regression:
    """One fold tries it, and says how many trees the others get."""
    sizes = np.bincount(rows.fold, minlength=rows.folds)
    if not sizes.all() or target.min() == target.max():
        return start
    from sklearn.ensemble import HistGradientBoostingRegressor

    played = rows._replace(x=_with_action(rows.x, rows.action, rows.actions))
    taken = np.arange(len(target)), rows.action, 0
    left = target - start.table(0, rows.x)[taken]
    scale, held = float(left.std()) or 1.0, rows.fold == 0
    trial = boost(HistGradientBoostingRegressor, played, left / scale, 0, None)
    stakes = (rows.weight * rows.stakes[rows.action])[held]
    after = stakes @ (left[held] - scale * trial.predict(played.x[held])) ** 2
    if not forced and after > (1 - _WORTH) * stakes @ left[held] ** 2:
        return start
    trees = [trial]
    for fold in range(1, rows.folds):
        left = (target - start.table(fold, rows.x)[taken]) / scale
        trees.append(boost(HistGradientBoostingRegressor, played, left, fold, trial.n_iter_))
    return replace(start, learner="boosting", trees=tuple(trees), scale=scale)


def _with_action(x: Floats, action: Ints, actions: int) -> Floats:
    coded = action[:, None] == np.arange(actions) if actions <= _ONE_HOT else action[:, None]
    return np.hstack([x, coded])


def _by_user(means: Regression, rows: Examples, target: Floats, model: Any) -> Regression:
    own = {}
    for fold in range(rows.folds):
        for action in np.unique(rows.action).tolist():
            kept = np.flatnonzero((rows.fold != fold) & (rows.action == action))
            if len(kept) >= _FEWEST_ROWS and np.ptp(target[kept]):
                with blaming("outcome_model"):
                    own[fold, action] = fitted_copy(
                        model, rows.x[kept], target[kept], rows.weight[kept]
                    )
    return replace(means, learner=type(model).__name__, own=own)


def _predicted(model: Any, x: Floats) -> Floats:
    """A classifier's is the mean of its classes."""
    is_classifier = hasattr(model, "predict_proba") and hasattr(model, "classes_")
    found = model.predict_proba(x) @ model.classes_ if is_classifier else model.predict(x)
    predicted: Floats = np.asarray(found, dtype=float).reshape(len(x))
    if not np.isfinite(predicted).all():
        raise ValueError("some predictions are not finite")
    return predicted
