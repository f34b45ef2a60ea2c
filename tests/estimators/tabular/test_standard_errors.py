from dataclasses import replace

import numpy as np
import pytest

import perp_ope
from perp_ope.core.counts import Counts
from perp_ope.core.episodes import Sample
from perp_ope.tuning import TUNING
from tests.support.episodes import InMemory, random_platform, take
from tests.support.variants import VARIANTS, Variant, World

# Three differences, a pair of candidates, a candidate's value, and the reference's value.
CONTRASTS = np.array(
    [
        [1, 0, 0, 0, 0],
        [0, 1, 0, 0, 0],
        [0, 0, 1, 0, 0],
        [0, 1, -1, 0, 0],
        [0, 1, 0, 0, 1],
        [0, 0, 0, 0, 1],
    ]
)


def errors(covariance):
    return np.sqrt(np.diag(CONTRASTS @ covariance @ CONTRASTS.T))


def resample(world, logs):
    if not world.variant.clustered:
        return [take(log, world.rng.integers(len(log), size=len(log))) for log in logs]
    clusters = logs[0].cluster.max() + 1
    times = np.bincount(world.rng.integers(clusters, size=clusters), minlength=clusters)
    return [take(log, np.repeat(np.arange(len(log)), times[log.cluster])) for log in logs]


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
def test_standard_errors_match_a_bootstrap(variant):
    world = World(variant)
    logs = world.logs(800)
    draws = [
        world.point(Sample(*(log.counts(world.shape) for log in resample(world, logs))))
        for _ in range(250)
    ]
    stated = errors(world.estimate(world.sample(logs)).covariance)
    # The bootstrap's own error is 1/√(2 · 250) = 4.5%.
    np.testing.assert_allclose(stated, errors(np.cov(np.transpose(draws))), rtol=0.16)


@pytest.mark.parametrize("variant", [v for v in VARIANTS if not v.clustered], ids=str)
@pytest.mark.parametrize("episodes", [7, 25])
def test_covariance_is_the_sum_of_squared_derivatives(variant, episodes):
    """The infinitesimal jackknife, by finite differences, on logs with thin and empty cells."""
    world = World(variant, seed=1)
    logs = world.logs(episodes)
    scale, moves = 1e6, []

    def scaled(log):
        counts = log.counts(world.shape)
        sums = {name: getattr(counts, name) * scale for name in ("count", "reward_sum")}
        return replace(counts, **sums)

    whole = [scaled(log) for log in logs]
    base = world.point(Sample(*whole))
    for index, log in enumerate(logs):
        for episode in range(len(log)):
            nudged = list(whole)
            nudged[index] = Counts.merge([whole[index], take(log, [episode]).counts(world.shape)])
            moves.append((world.point(Sample(*nudged)) - base) * scale)
    moves = np.array(moves)
    found = world.estimate(world.sample(logs))
    np.testing.assert_allclose(found.covariance, moves.T @ moves, atol=1e-5)


@pytest.mark.parametrize("variant", [v for v in VARIANTS if not v.clustered], ids=str)
def test_counts_give_the_errors_of_rows_on_a_markov_platform(variant):
    world = World(variant)
    sample = world.sample(world.logs(20_000))
    by_rows = world.estimate(sample)
    by_counts = world.estimate(Sample(sample.logging, sample.reference))
    np.testing.assert_array_equal(by_counts.point, by_rows.point)
    np.testing.assert_allclose(errors(by_counts.covariance), errors(by_rows.covariance), rtol=0.03)


def test_one_log_as_rows_and_one_as_counts():
    world = World(Variant())
    logs = world.logs(20_000)
    sample = world.sample(logs)
    mixed = replace(sample, source=InMemory([logs[0]]), reference_rows=False)
    np.testing.assert_allclose(
        errors(world.estimate(mixed).covariance),
        errors(world.estimate(sample).covariance),
        rtol=0.03,
    )


@pytest.mark.parametrize(
    "variant",
    [
        Variant(clustered=True),
        Variant(stationary=True, named=False),
        Variant(method="model", holes=True),
    ],
    ids=str,
)
@pytest.mark.parametrize(("kept", "held"), [(0, 0), (0, 100), (10**9, 200)])
def test_batches_and_blocks_change_nothing(variant, kept, held, monkeypatch):
    world = World(variant)
    sample = world.sample(world.logs(200))
    whole = world.estimate(sample)
    (batch,) = sample.source.batches
    monkeypatch.setattr(TUNING, "occupancies_held", held)
    monkeypatch.setattr(TUNING, "arrivals_cached", 7)
    monkeypatch.setattr(TUNING, "sums_cached", 5 * 13)
    monkeypatch.setattr(TUNING, "table_kept", kept)
    monkeypatch.setattr(TUNING, "table_remade", 50)
    monkeypatch.setattr(TUNING, "policy_block", 0)
    monkeypatch.setattr(TUNING, "narrowest_block", 2)
    monkeypatch.setattr(TUNING, "direct_lookup", 0)
    pieces = InMemory([batch.part(0, 3), batch.part(3, 204), batch.part(204, 400)])
    split = world.estimate(replace(sample, source=pieces))
    np.testing.assert_allclose(split.covariance, whole.covariance, atol=1e-14)
    np.testing.assert_allclose([split.below, split.above], [whole.below, whole.above], atol=1e-14)
    assert split.dof == pytest.approx(whole.dof)
    assert split.dof[-1] == pytest.approx(39 if variant.clustered else 199)


@pytest.mark.parametrize(
    ("offset", "unit", "exact"),
    [(0, 1, False), (0, 1e90, False), (0, 1e-90, False), (1e6, 1, True)],
)
@pytest.mark.parametrize("method", ["difference", "model"])
def test_a_large_table_is_halved_only_where_that_loses_nothing(
    monkeypatch, method, offset, unit, exact
):
    world = World(Variant(method=method))
    world.platform = random_platform(world.rng, 3, 3, 3, ending=0)
    logs = [replace(log, reward=log.reward * unit + offset) for log in world.logs(400)]
    double = world.estimate(world.sample(logs)).covariance
    monkeypatch.setattr(TUNING, "table_cached", 0)
    single = world.estimate(world.sample(logs)).covariance
    np.testing.assert_allclose(single, double, rtol=0, atol=1e-6 * np.abs(double).max())
    assert (single == double).all() == exact


def test_counts_of_rewards_far_from_zero_keep_the_variance_that_their_range_allows():
    counts = {"step": 1, "state": "s", "next_state": None, "count": 100}
    counts |= {"reward_min": 1e9, "reward_max": 1e9 + 4, "reward_sum": 1e11 + 200}
    counts |= {"reward_sq_sum": 50 * (1e9**2 + (1e9 + 4) ** 2), "action": "only"}
    found = perp_ope.evaluate([counts], [{"policy": "same", "action": "only"}])
    assert found.reference.stderr == pytest.approx(2 / np.sqrt(100))
