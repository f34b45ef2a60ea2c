"""What the outcome and the propensity models share: boosting, and a user's own estimator."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from perp_ope.core.arrays import Floats, Ints
from perp_ope.errors import InputError, mention
from perp_ope.estimators.crossfit.ridge import Examples

FEWEST_TO_BOOST = 1_000
_PATIENCE, _MOST_TREES = 8, 120
_MANY_ROWS = 30_000
"""From here, larger steps lose little, and fewer trees make every row cheaper to score."""


def out_of_fold(predict: Callable[[int, Floats], Floats], x: Floats, shares: Floats) -> Floats:
    """Each row's prediction by the models that were not fitted on it, in `shares` [n, K]."""
    found = np.zeros(0)
    for fold in np.flatnonzero(shares.any(axis=0)).tolist():
        rows = np.flatnonzero(shares[:, fold])
        own = predict(fold, x[rows])
        found = found if len(found) else np.zeros((len(x), *own.shape[1:]))
        found[rows] += own * shares[rows, fold].reshape(-1, *[1] * (own.ndim - 1))
    return found


def weighed(weight: Floats) -> Floats | None:
    """None where they are all alike, which is quicker."""
    return None if weight.min() == weight.max() else weight


def boost(kind: Any, rows: Examples, target: Floats | Ints, fold: int, trees: int | None) -> Any:
    """Histogram gradient boosting without one fold, which without `trees` says when to stop."""
    rest, held = rows.fold != fold, rows.fold == fold
    model = kind(
        learning_rate=0.15 if len(target) < _MANY_ROWS else 0.3,
        max_iter=trees or _MOST_TREES,
        max_leaf_nodes=int(np.clip(np.sqrt(len(target)) / 8, 6, 31)),
        min_samples_leaf=30,
        l2_regularization=1.0,
        max_bins=63,
        early_stopping=trees is None,
        n_iter_no_change=_PATIENCE,
        tol=2e-4,
        random_state=0,
    )
    watched = {}
    if trees is None:
        held &= np.isin(target, target[rest]) if target.dtype.kind == "i" else True
        watched = {"X_val": rows.x[held], "y_val": target[held]}
        watched |= {"sample_weight_val": rows.weight[held]}
    return model.fit(rows.x[rest], target[rest], weighed(rows.weight[rest]), **watched)


def fitted_copy(model: Any, x: Floats, target: Floats | Ints, weight: Floats) -> Any:
    """A user's estimator, which is itself left as it is. Whatever it draws is given a seed."""
    from sklearn.base import clone

    own = clone(model, safe=False)
    settings = own.get_params() if hasattr(own, "get_params") else {}
    if seeds := [k for k, v in settings.items() if k.endswith("random_state") and v is None]:
        own.set_params(**dict.fromkeys(seeds, 0))
    weighs = weighed(weight) is not None and takes_weights(own)
    own.fit(x, target, **({"sample_weight": weight} if weighs else {}))
    return own


def takes_weights(model: Any) -> bool:
    """Whether its `fit` has `sample_weight`."""
    from sklearn.utils.validation import has_fit_parameter

    return bool(has_fit_parameter(model, "sample_weight"))


@contextmanager
def blaming(option: str) -> Iterator[None]:
    """What goes wrong in a user's estimator, as an error that names it."""
    try:
        yield
    except Exception as error:
        raise InputError(
            f"{mention(option)} failed with {type(error).__name__}: {str(error)[:300]}. It is "
            "given a matrix of numbers without blanks. Correct it, or leave it out."
        ) from error
