"""A confidence sequence: critical values that hold at every look, from a mixture martingale."""

import math

import numpy as np
from scipy.special import ndtr, owens_t

from perp_ope.core.arrays import Floats, ratio

_DRIFTS = np.exp(np.arange(-9.0, 35.0, 0.2))
"""The alternatives that the test bets on: by how many ε a bound misses the truth."""
_MIXTURE_WEIGHTS = _DRIFTS**2 / (1 + _DRIFTS**2) / (1 + (np.log(_DRIFTS / 2.5) / 0.7) ** 2)
"""A run stops when its radius is about gap + ε. That is never below ε, and the runs that cost most
have gaps of a few ε. So the weights are Cauchy in the logarithm about 2.5 ε, and fade below ε."""
_LOG_WEIGHTS = np.log(_MIXTURE_WEIGHTS / _MIXTURE_WEIGHTS.sum())

_OVERSHOOT = 0.5826
"""−ζ(1/2)/√(2π): a Gaussian walk's mean leap past a far boundary, in steps' standard deviations."""
_LARGEST_STEP = 0.25
"""The correction for overshoot is a small-step limit, so larger steps earn no more than this."""
_RESERVE = 0.5
"""Against one rival the boundary is all but exact, which leaves no room for the error of the
Gaussian limit. So δ is shared as if there were half a rival more."""


def critical_value(stderr: Floats, risk: float, fresh: Floats | float = 0.0) -> Floats:
    """A z for each `stderr` (in units of ε), such that error > z · stderr at any look has `risk`.

    In the Gaussian limit an estimate's error times its information t is a Brownian motion B, and
    Σ_j weight_j · exp(θ_j B − θ_j² t / 2) is a martingale of mean 1. By Ville's inequality it ever
    reaches 1 / risk with a chance of at most `risk`, however often one looks. A path seen only
    after batches, the last with a share `fresh` of the data, hides some of its crossings, and
    Siegmund's correction gives those back.
    """
    drift = _DRIFTS / np.clip(stderr, _DRIFTS[0], _DRIFTS[-1])[:, None]
    offset = _LOG_WEIGHTS - drift**2 / 2 + np.log(risk)
    z: Floats = (-offset / drift).min(axis=1)
    for _ in range(4):  # Newton's steps on a convex function, from above: each is safe.
        terms = np.exp(offset + drift * z[:, None])
        wealth = terms.sum(axis=1)
        z -= np.log(wealth) * wealth / (terms * drift).sum(axis=1)
    z -= _OVERSHOOT * np.sqrt(np.minimum(fresh, _LARGEST_STEP))
    return z


def likelihood_reach(z: Floats | float, variance: Floats, skew: Floats, hidden: Floats) -> Floats:
    """The largest rise in a mean that costs the data a log-likelihood of z²/2, in closed form.

    The outcomes that were seen can be reweighted, which gives z standard errors, and more where
    the `skew` (third cumulant over variance) is upwards. Or part of the budget goes to an outcome
    that was not seen, and the whole of it would raise the mean by `hidden`.
    """
    plain = z * np.sqrt(variance)
    mixed = np.where(2 * hidden > plain, hidden + ratio(plain**2, 4 * hidden), plain)
    reach: Floats = np.maximum(plain + z**2 / 3 * skew, mixed)
    return reach


def shared_risk(covariance: Floats, delta: float) -> float:
    """The risk that each of some correlated errors may have, if all together have `delta`."""
    z = math.sqrt(2 * math.log(len(covariance) / delta))
    return delta / (effective_count(covariance, z) + _RESERVE)


def effective_count(covariance: Floats, z: float) -> float:
    """At most how many times likelier it is that any of some errors passes z than that one does.

    This is Hunter's bound: each error adds only the chance that it passes while the earlier one
    most like it does not.
    """
    scale = np.sqrt(np.diag(covariance))
    closest = np.tril(ratio(covariance, np.outer(scale, scale)), -1).max(axis=1)[1:].clip(0, 1)
    alone = 2 * owens_t(z, np.sqrt((1 - closest) / (1 + closest)))
    return 1 + float(alone.sum() / ndtr(-z))
