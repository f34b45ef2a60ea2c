import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from perp_ope.inference.confidence_sequence import critical_value, effective_count


@pytest.mark.parametrize("growth", [0.01, 0.15, 1.0])
@pytest.mark.parametrize("risk", [0.2, 0.05])
def test_a_gaussian_walk_crosses_it_at_most_as_often_as_promised(growth, risk):
    information = np.exp(np.arange(np.log(1e-3), np.log(1e3), np.log1p(growth)))
    z = critical_value(information**-0.5, risk, growth / (1 + growth))
    rng, walk, crossed = np.random.default_rng(0), np.zeros(20_000), False
    for step, bound in zip(np.diff(information, prepend=0), z * information**0.5, strict=True):
        walk += np.sqrt(step) * rng.standard_normal(len(walk))
        crossed |= walk > bound
    assert 0.5 * risk < crossed.mean() <= risk


def test_it_is_above_one_looks_quantile_and_lowest_where_runs_stop():
    stderr = np.geomspace(1e-30, 1e30, 601)
    z = critical_value(stderr, 0.05)
    assert np.isfinite(z).all()
    assert z.min() > -ndtri(0.05)
    assert 0.5 < stderr[z.argmin()] < 2
    assert (critical_value(stderr, 1e-9) > z).all()


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.999])
def test_the_effective_count_bounds_the_chance_of_any_error(correlation):
    covariance = correlation ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(12), covariance, 200_000)
    measured = (errors.max(axis=1) > 2.5).mean() / ndtr(-2.5)
    assert 0.95 * measured < effective_count(covariance, 2.5) < 1.3 * measured
