"""The carry-over estimator, against its definition, a jackknife and exact values."""

from dataclasses import replace

import numpy as np
import pytest

from perp_ope.estimators.carryover.correction import Correction, from_reference
from perp_ope.estimators.carryover.estimator import corrected
from perp_ope.estimators.carryover.scores import CarryScores, randomised_fit
from perp_ope.estimators.task import Task
from perp_ope.options.evaluation import EvaluationOptions
from tests.support.episodes import InMemory, take
from tests.support.hidden_state import Partitioned
from tests.support.variants import Variant, World

VARIANTS = [
    Variant(),
    Variant(named=False),
    Variant(named=False, reference_log=False, discount=0.7),
    Variant(stationary=True, reference_log=False),
    Variant(stationary=True, named=False, holes=True, discount=0.8),
]


def task_of(world, sample):
    variant = world.variant
    options = EvaluationOptions(stationary=variant.stationary, discount=variant.discount)
    return Task(sample, world.run(sample).candidates, None, world.bounds, options)


def differences(world, sample, lags):
    task = task_of(world, sample)
    fitted = randomised_fit(sample, task.candidates, task.options)
    size = Correction.of(fitted, CarryScores.of(fitted), lags).size
    return from_reference(fitted.model.start @ fitted.value[0] + size)[:-1]


@pytest.mark.parametrize("lags", [1, 2])
def test_it_is_the_formula_row_by_row(lags):
    world = World(Variant(reference_log=False, discount=0.9))
    [log], (horizon, states, _) = world.logs(600), world.shape
    policy, cells = world.stated.dense(2), (log.step, log.state, log.action)
    rows, paid, moves = np.zeros(world.shape), np.zeros(world.shape), np.zeros((*world.shape, 4))
    np.add.at(rows, cells, 1)
    np.add.at(paid, cells, log.reward * 0.9**log.step)
    np.add.at(moves, (*cells, log.next_state), 1)
    moves = moves[..., :states] / rows[..., None]

    def value_of(policy):
        q, v = np.zeros(world.shape), np.zeros((horizon + 1, states + 1))
        for h in reversed(range(horizon)):
            q[h] = paid[h] / rows[h] + moves[h] @ v[h + 1, :states]
            v[h, :states] = (policy[h] * q[h]).sum(axis=1)
        mass = [rows[0].sum(axis=1) / len(log)]
        for h in range(horizon - 1):
            mass.append(np.einsum("s,sa,san->n", mass[h], policy[h], moves[h]))
        w_bar = np.array(mass) * len(log) / rows.sum(axis=2)
        w = np.array(mass)[..., None] * policy * len(log) / rows
        found = mass[0] @ v[0, :states]
        for i, cell in enumerate(zip(*cells, strict=True)):
            delta = 0.9 ** cell[0] * log.reward[i] + v[cell[0] + 1, log.next_state[i]] - q[cell]
            for j in range(i - min(cell[0], lags), i):
                earlier = log.step[j], log.state[j], log.action[j]
                found += w[cell] * delta * (w[earlier] - w_bar[earlier[:2]]) / len(log)
        return found

    found = corrected(task_of(world, world.sample([log])), [lags])
    expected = value_of(policy), value_of(world.reference)
    assert found.point[[2, -1]] == pytest.approx([expected[0] - expected[1], expected[1]])


@pytest.mark.parametrize("variant", VARIANTS, ids=str)
@pytest.mark.parametrize("lags", [1, 2])
def test_covariance_is_the_sum_of_squared_derivatives(variant, lags):
    """The infinitesimal jackknife, which refits the model, on logs with thin and empty cells."""
    world, scale = World(variant, seed=1), 1e6
    logs = world.logs(20)

    def nudged(log=0, episode=0, by=0):
        weights = [np.full(len(part), scale) for part in logs]
        weights[log][episode] += by
        parts = (replace(part, weight=w) for part, w in zip(logs, weights, strict=True))
        return differences(world, world.sample(list(parts)), lags)

    moves = np.array([nudged(log, e, 1) for log in range(len(logs)) for e in range(20)])
    moves = (moves - nudged()) * scale
    found = corrected(task_of(world, world.sample(logs)), [lags])
    np.testing.assert_allclose(found.covariance[:-1, :-1], moves.T @ moves, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "variant",
    [Variant(cut=True, named=False), Variant(cut=True, stationary=True), Variant(clustered=True)],
    ids=str,
)
def test_standard_errors_match_a_bootstrap(variant):
    world = World(variant)
    logs = world.logs(1500)

    def resampled():
        if not variant.clustered:
            return [take(log, world.rng.integers(1500, size=1500)) for log in logs]
        times = np.bincount(world.rng.integers(300, size=300), minlength=300)
        return [take(log, np.repeat(np.arange(1500), times[log.cluster])) for log in logs]

    draws = [differences(world, world.sample(resampled()), 2)[:3] for _ in range(120)]
    found = corrected(task_of(world, world.sample(logs)), [2])
    # The bootstrap's own error is 1/√(2 · 120) = 6.5%.
    np.testing.assert_allclose(np.diag(found.covariance)[:3] ** 0.5, np.std(draws, 0), rtol=0.2)
    if not variant.clustered:
        error = (found.point - np.insert(world.truth(), 3, 0)).round(12)
        assert (np.abs(error) <= 4 * np.diag(found.covariance) ** 0.5).all()


def test_the_reference_log_gives_the_reference_value_alone():
    world = World(Variant())
    logs = world.logs(3000)
    both, alone = (corrected(task_of(world, world.sample(x)), [2]) for x in (logs, logs[:1]))
    returns = np.add.reduceat(logs[1].reward, logs[1].offsets[:-1])
    assert both.point == pytest.approx([*alone.point[:-1], returns.mean()])
    assert both.covariance[-1, -1] == pytest.approx(returns.var() / 3000)

    sample = world.sample(logs)
    as_counts = replace(sample, source=InMemory(logs[:1]), reference_rows=False)
    found = corrected(task_of(world, as_counts), [2])
    np.testing.assert_allclose(found.covariance, both.covariance, rtol=0.05, atol=1e-12)


@pytest.mark.parametrize("variant", [Variant(clustered=True), Variant(named=False)], ids=str)
def test_partitions_and_batches_change_nothing(variant):
    world = World(variant)
    sample = world.sample(world.logs(200))
    source = Partitioned.of(sample.source.batches[0], [[0, 7, 203, 250], [250, 333, 400]])
    whole, split = (
        corrected(task_of(world, s), [2]) for s in (sample, replace(sample, source=source))
    )
    np.testing.assert_allclose(split.point, whole.point)
    np.testing.assert_allclose(split.covariance, whole.covariance, atol=1e-12)
    np.testing.assert_allclose(split.guard.total, whole.guard.total)
