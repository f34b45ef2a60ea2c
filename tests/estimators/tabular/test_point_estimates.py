import numpy as np
import pytest

from perp_ope.core.episodes import Sample
from tests.support.variants import VARIANTS, Variant, World

SUPPORTED = [v for v in VARIANTS if not (v.holes or v.clustered)]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_backward_form_equals_forward_form(variant):
    world = World(variant)
    sample = world.sample(world.logs(40))
    np.testing.assert_allclose(world.estimate(sample).point, world.point(sample), atol=1e-12)


@pytest.mark.parametrize("variant", [v for v in SUPPORTED if not v.cut], ids=str)
def test_a_trillion_episodes_give_the_exact_values(variant):
    world = World(variant)
    played = [world.logging, world.reference][: 1 + variant.reference_log]
    sample = Sample(*(world.platform.counts(policy, 10**12, world.rng) for policy in played))
    point = world.estimate(sample).point
    np.testing.assert_allclose(point[[0, 1, 2, 4]], world.truth(), atol=2e-5)


@pytest.mark.parametrize("variant", [v for v in SUPPORTED if v.cut], ids=str)
def test_cut_off_episodes_bias_nothing(variant):
    world = World(variant)
    found = world.estimate(world.sample(world.logs(150_000)))
    columns = [0, 1, 2, 4]
    error = np.abs(found.point[columns] - world.truth())
    assert (error < 4 * np.sqrt(np.diag(found.covariance))[columns]).all()
    assert error.max() < 0.01


@pytest.mark.parametrize("method", ["difference", "paper", "model"])
def test_the_truth_stays_within_the_widening(method):
    world = World(Variant(holes=True, method=method))
    played = [world.logging, world.reference]
    found = world.estimate(Sample(*(world.platform.counts(p, 10**12, world.rng) for p in played)))
    truth = world.truth()[:3]
    assert (found.unsupported[:3] > 0.05).all()
    assert (found.point[:3] - found.below[:3] < truth).all()
    assert (found.point[:3] + found.above[:3] > truth).all()
