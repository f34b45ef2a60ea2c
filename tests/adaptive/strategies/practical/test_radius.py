"""The radius of a gap, against the likelihood bounds that it stands for."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import rel_entr

from perp_ope.adaptive.strategies.practical.bounds import Gaps
from perp_ope.inference.confidence_sequence import critical_value

RISK = 0.01


def gap(*terms):
    """Each term is its rows, and the variance, third moment and largest value of one row."""
    rows, variance, third, jump = np.array(terms, dtype=float).T[:, :, None]
    return Gaps(np.zeros(1), rows, variance, 0 * variance, third, jump)


def reach(gaps):
    """The radius and its z, with ε where the boundary is flat in the standard error."""
    radius = gaps.radius(RISK, 1.0)[0]
    for _ in range(3):
        radius = gaps.radius(RISK, radius / 2.5)[0]
    return radius, critical_value(np.array([2.5 / np.sqrt(2 * np.log(2 / RISK))]), RISK)[0]


@pytest.mark.parametrize(("rows", "rate"), [(10**6, 0.5), (4000, 0.01), (400, 0.1), (1000, 0)])
def test_for_a_coin_it_is_the_rise_that_costs_the_likelihood_z_squared_over_2(rows, rate):
    variance = rate * (1 - rate)
    radius, z = reach(gap((rows, variance, np.inf, 1 - rate)))

    def cost(rise):
        return rows * (rel_entr(rate, rate + rise) + rel_entr(1 - rate, 1 - rate - rise))

    exact = brentq(lambda rise: cost(rise) - z**2 / 2, 1e-9, 0.3)
    assert 0.995 * exact < radius < 1.04 * exact


@pytest.mark.parametrize("jump", [5, 20, 60])
def test_the_likelihood_is_spent_on_noise_and_on_an_unseen_outcome_as_does_most(jump):
    radius, z = reach(gap((100, 0.99, 0, 1), (1000, 0, 0, jump * 10)))
    variance = 0.01 + 0.25 * (1 / 100) ** 2 + 0.25 * (jump / 100) ** 2

    def rise(spent):
        return np.sqrt(variance * (z**2 - 2 * spent)) - jump * 10 * np.expm1(-spent / 1000)

    best = minimize_scalar(lambda spent: -rise(spent), bounds=(0, z**2 / 2), method="bounded")
    assert 0.995 < radius / -best.fun < 1.01


@pytest.mark.parametrize(("rows", "pseudo"), [(1, 1), (2, 0.625), (5, 0.4), (1000, 0.25075)])
def test_few_rows_get_the_unbiased_variance_and_more_of_a_pseudo_outcome(rows, pseudo):
    values = np.random.default_rng(0).random(rows)
    seen = values.var(ddof=1) / rows if rows > 1 else 0
    covariance = gap((rows, values.var(), 0, 3)).covariance()
    assert covariance[0, 0] == pytest.approx(seen + pseudo * (3 / rows) ** 2)


TERMS = gap((50, 0.2, 0.1, 1.5), (3000, 0.01, np.inf, 4), (8, 0, 0, 0.3), (0, 0, 0, 0.02))


@pytest.mark.parametrize("unit", [0.001, 50])
def test_the_rewards_unit_scales_the_radius_and_leaves_the_blame(unit):
    scaled = replace(
        TERMS,
        variance=TERMS.variance * unit**2,
        third=TERMS.third * unit**3,
        jump=TERMS.jump * unit,
    )
    radius = TERMS.radius(RISK, 0.1)
    assert scaled.radius(RISK, 0.1 * unit) == pytest.approx(radius * unit)
    assert scaled.variance_share(radius * unit, RISK) == pytest.approx(
        TERMS.variance_share(radius, RISK)
    )


def test_noise_is_blamed_as_much_as_more_rows_there_would_help():
    gaps = gap((1000, 1, 0, 2), (4000, 1, 0, 2), (500, 0.1, 0, 1))
    radius, _ = reach(gaps)
    more = (replace(gaps, rows=gaps.rows * (1 + 0.01 * np.eye(3)[:, [t]])) for t in range(3))
    gain = np.array([radius - reach(other)[0] for other in more])
    assert gaps.variance_share(np.array([radius]), RISK)[:, 0] == pytest.approx(
        gain / gain.sum(), abs=0.01
    )
