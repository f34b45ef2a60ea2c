"""PDIS, WPDIS and DR against hand-worked cases, exact values and a bootstrap."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.episodes import Episodes
from perp_ope.errors import InputError
from perp_ope.estimators.importance.folds import Folds, fingerprinted
from perp_ope.estimators.importance.influence import Fold, summed
from perp_ope.estimators.importance.scores import DoublyRobust
from perp_ope.estimators.importance.weights import Weights
from perp_ope.estimators.task import Task
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.policies.candidates import Candidates
from tests.support.alarms import shop
from tests.support.episodes import InMemory, join, random_platform, sample_of, take, uniform
from tests.support.hidden_state import Partitioned
from tests.support.variants import Variant, World

ALL = ("pdis", "wpdis", "dr")


def weigh(
    sample, policies, estimators=ALL, *, reference=None, falls_back=None, bounds=None, **options
):
    options, horizon = EvaluationOptions(**options), sample.logging.shape.horizon
    bounds = bounds or ReturnBounds.of(horizon, (0, 1), discount=options.discount)
    columns = [*range(len(policies)), reference or 0]
    candidates = Candidates(
        policies.select(columns),
        np.zeros((horizon, 0, len(columns)), dtype=np.int32),
        None if falls_back is None else falls_back[:, :, columns],
    )
    task = Task(sample, candidates, reference, bounds, options)
    return {name: task.estimate(name) for name in estimators}


def values(found):
    return found.point[:-1] + found.point[-1]


def always(shape, *actions, width=None):
    table = np.eye(width or shape.actions)[list(actions)]
    return Policies.of(np.tile(table[:, None, None], (1, shape.horizon, shape.states, 1)))


def literal(*episodes):
    """Episodes in one state, each a list of (action, reward, propensity)."""
    action, reward, propensity = np.array([row for rows in episodes for row in rows], float).T
    offsets = np.cumsum([0, *map(len, episodes)])
    state, after = np.zeros((2, len(action)), dtype=np.int32)
    after[offsets[1:] - 1] = ENDED
    step = np.concatenate([np.arange(len(rows)) for rows in episodes])
    reference = np.zeros(len(episodes), dtype=bool)
    return Episodes(offsets, step, state, action.astype(int), after, reward, reference, propensity)


TINY = Shape(2, 1, 2)
FOUR = literal(
    [(0, 1, 0.5), (0, 3, 0.25)],
    [(0, 2, 0.5), (1, 5, 0.75)],
    [(1, 7, 0.5), (0, 9, 0.25)],
    [(0, 4, 0.5)],
)


def test_a_case_worked_by_hand():
    found = weigh(sample_of(TINY, FOUR), always(TINY, 0), discount=0.5)
    # The weights are 2, 2, 0, 2 at the first step, and 8, 0, 0 and the ended episode's 2 next.
    assert values(found["pdis"]) == pytest.approx((2 * 1 + 2 * 2 + 2 * 4) / 4 + 0.5 * 8 * 3 / 4)
    assert values(found["wpdis"]) == pytest.approx(14 / 6 + 0.5 * 24 / 10)
    assert found["pdis"].point[-1] == pytest.approx((14 + 0.5 * 17) / 4)
    assert found["pdis"].effective_sample_size == pytest.approx(10**2 / (8**2 + 2**2))
    assert found["pdis"].max_weight == 8
    assert not found["pdis"].usable[:-1]
    assert not found["pdis"].estimated_propensities


def test_missing_propensities_are_the_frequencies_at_each_step():
    sample = sample_of(TINY, replace(FOUR, propensity=None))
    found = weigh(sample, always(TINY, 0))["pdis"]
    assert values(found) == pytest.approx(7 * (4 / 3) / 4 + 3 * (4 / 3) * (3 / 2) / 4)
    assert found.estimated_propensities


def test_counts_are_refused():
    sample = replace(sample_of(TINY, FOUR), source=None, logging_rows=False)
    with pytest.raises(InputError, match="counts, which hold none"):
        weigh(sample, always(TINY, 0))


def test_dr_with_a_zero_model_is_pdis():
    world = World(Variant(cut=True, discount=0.8))
    sample, policies = world.sample(world.logs(300)), world.stated.select([1, 2])
    weights = Weights(sample.logging, policies, None, None)
    zero = DoublyRobust.of(Counts.empty(world.shape), weights, stationary=False, discount=0.8)
    found = summed(sample.source, weights, [Fold(zero)], []).parts.sum(axis=0)
    assert found == pytest.approx(values(weigh(sample, policies, discount=0.8)["pdis"]))


def test_dr_is_exact_where_nothing_is_random_but_the_actions():
    rng = np.random.default_rng(0)
    log = literal(
        *([(a, 0.3 * a, 0.5), (b, 1.0 - b, 0.5)] for a, b in rng.integers(2, size=(99, 2)))
    )
    found = weigh(sample_of(TINY, log), always(TINY, 0, 1), reference=0)["dr"]
    assert values(found) == pytest.approx([1.0, 0.3])
    assert found.covariance == pytest.approx(0)


def test_the_logging_policy_is_worth_the_mean_return():
    world = World(Variant(cut=True, reference_log=False))
    found = weigh(world.sample(world.logs(200)), Policies.of(world.logging[None]), ALL[:2])
    for result in found.values():
        assert result.point[0] == pytest.approx(0)
        assert result.covariance[0, 0] == pytest.approx(0)


CASES = [
    (Variant(), True),
    (Variant(), False),
    (Variant(cut=True, discount=0.8), True),
    (Variant(named=False, discount=0.6), True),
    (Variant(named=False, stationary=True, cut=True), False),
    (Variant(named=False, reference_log=False), True),
    (Variant(named=False, reference_log=False), False),
    (Variant(named=False, clustered=True), True),
]


def run(world, logs, stated, estimators=ALL, **changes):
    variant = world.variant
    sample = world.sample(logs if stated else [replace(log, propensity=None) for log in logs])
    sample = replace(sample, **changes)
    unseen = np.zeros((world.shape.horizon, 0, 4), dtype=np.int32)
    if variant.named:
        given = {"reference": 3}
        policies = Candidates.named(world.stated, unseen, 3).policies.select([0, 1, 2, 3])
    else:
        logged = Candidates.logged(
            world.stated, unseen, sample.baseline, stationary=variant.stationary
        )
        policies, given = (
            logged.policies.select([0, 1, 2]),
            {"falls_back": logged.falls_back[:, :, :3]},
        )
    options = {"discount": variant.discount, "stationary": variant.stationary}
    found = weigh(sample, policies, estimators, **given, **options)
    return list(found.values())


def points(estimates):
    return np.array([estimate.point[[0, 1, 2, -1]] for estimate in estimates])


def errors(estimates):
    return np.sqrt([np.diag(estimate.covariance)[[0, 1, 2, -1]] for estimate in estimates])


@pytest.mark.parametrize(("variant", "stated"), CASES, ids=str)
def test_estimates_reach_the_exact_values(variant, stated):
    world = World(variant)
    found = run(world, world.logs(40_000), stated)
    assert (np.abs(points(found) - world.truth()) < 4 * errors(found)).all()
    assert errors(found).max() < 0.04


def resampled(logs, rng):
    if logs[0].cluster is None:
        return [take(log, rng.integers(len(log), size=len(log))) for log in logs]
    drawn = rng.integers(logs[0].cluster.max() + 1, size=logs[0].cluster.max() + 1)
    members = (np.argsort(log.cluster, kind="stable").reshape(-1, 5)[drawn] for log in logs)
    renamed = np.repeat(np.arange(len(drawn)), 5)
    pairs = zip(logs, members, strict=True)
    return [replace(take(log, index.ravel()), cluster=renamed) for log, index in pairs]


@pytest.mark.parametrize(("variant", "stated"), CASES[1:-1], ids=str)
def test_standard_errors_match_the_effect_of_adding_each_episode(variant, stated):
    world, kinds, copies = World(variant), 20, 40
    few = world.logs(kinds)
    many = np.tile(np.arange(kinds), copies)
    logs = [take(log, many) for log in few]
    found, variance = run(world, logs, stated, ALL[:2]), 0
    for which, log in enumerate(few):
        for episode in range(kinds):
            more = [*logs[:which], take(log, np.append(many, episode)), *logs[which + 1 :]]
            variance += copies * (points(run(world, more, stated, ALL[:2])) - points(found)) ** 2
    assert errors(found) == pytest.approx(np.sqrt(variance), rel=0.03)


@pytest.mark.parametrize(("variant", "stated"), [CASES[4], CASES[7]], ids=str)
def test_standard_errors_match_a_bootstrap(variant, stated):
    world = World(variant)
    logs = world.logs(1000)
    plain = errors(run(world, logs, stated))
    drawn = [points(run(world, resampled(logs, world.rng), stated)) for _ in range(60)]
    ratios = plain / np.std(drawn, axis=0)
    # Sixty draws give a spread to within 9%. The test above is the precise one.
    assert 1 / ratios == pytest.approx(1, abs=4 * 0.09)
    assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_dr_on_episodes_that_repeat_has_the_standard_error_of_an_arms_mean():
    """Equal episodes are shared between the folds, and must still count once each."""
    log = literal(*([(row % 2, row % 8 == 1, 0.5)] for row in range(2000)))
    shape = Shape(1, 1, 2)
    found = weigh(sample_of(shape, log), always(shape, 1), ["dr"])["dr"]
    assert found.covariance.sum() == pytest.approx(0.25 * 0.75 / 1000, rel=0.01)


@pytest.mark.parametrize("stated", [True, False])
def test_a_reference_log_may_be_counts(stated):
    world = World(Variant(named=False, cut=True))
    logs = world.logs(5000)
    only = InMemory([logs[0] if stated else replace(logs[0], propensity=None)])
    rows, mixed = (
        run(world, logs, stated),
        run(world, logs, stated, source=only, reference_rows=False),
    )
    assert points(mixed) == pytest.approx(points(rows))
    assert errors(mixed) == pytest.approx(errors(rows), rel=0.03)


@pytest.mark.parametrize("clustered", [False, True])
def test_order_batches_and_partitions_change_nothing(clustered):
    world = World(Variant(named=False, clustered=clustered, cut=True))
    logs = world.logs(400)
    whole = run(world, logs, False)
    both = replace(world.sample(logs).source.batches[0], propensity=None)
    order = world.rng.permutation(len(both))
    if clustered:
        order = order[np.argsort(world.rng.permutation(80)[both.cluster[order]], kind="stable")]
    source = Partitioned.of(take(both, order), [[0, 3, 4, 17, 30], [30, 40, 455, 800]])
    split = run(world, logs, False, source=pickle.loads(pickle.dumps(source)))
    assert points(split) == pytest.approx(points(whole))
    assert errors(split) == pytest.approx(errors(whole))


def test_folds_share_out_equal_episodes_and_keep_clusters_whole():
    rng = np.random.default_rng(0)
    platform = random_platform(rng, 1, 1, 2)
    log = platform.episodes(uniform(platform.shape), 4000, rng)
    source = fingerprinted(InMemory([log]), platform.shape)
    first, second = Folds.draw(source, platform.shape).counts(source)
    assert first.count + second.count == pytest.approx(log.counts(platform.shape).count)
    assert first.reward_sum == pytest.approx(second.reward_sum, rel=0.25)

    log = replace(log, reward=rng.random(4000), cluster=np.arange(4000) // 40)
    source = fingerprinted(InMemory([log.part(0, 50), log.part(50, 4000)]), platform.shape)
    folds = Folds.draw(source, platform.shape)
    [shares] = source.map(lambda batches: np.concatenate([folds.share(1, b) for b in batches]))
    assert set(shares.reshape(100, 40).sum(axis=1)) == {0, 40}


def test_dr_never_scores_an_episode_with_its_own_reward():
    """With one row a state, a model fitted in sample would give back that row's reward."""
    rng, shape = np.random.default_rng(0), Shape(1, 2000, 2)
    action = rng.integers(2, size=2000)
    log = replace(literal(*([(a, a, 0.5)] for a in action)), state=np.arange(2000))
    found = weigh(sample_of(shape, log), always(shape, 1))
    assert values(found["dr"]) == pytest.approx(values(found["pdis"]))
    assert found["dr"].unsupported == 0


@pytest.mark.parametrize("stated", [True, False])
def test_what_the_logging_policy_never_does_widens_the_interval(stated):
    world = World(Variant(holes=True))
    for found in run(world, world.logs(20_000), stated):
        miss = np.abs(points([found])[0] - world.truth())
        assert found.unsupported[0] > 0.2
        assert found.unsupported[3] == 0
        assert (miss < found.above[[0, 1, 2, -1]] + 4 * errors([found])[0]).all()


@pytest.mark.parametrize(
    ("propensity", "rows", "possible"),
    [(0.999, 5, False), (0.9, 50, True), (0.9, 150, False), (0.5, 15, True), (0.5, 25, False)],
)
def test_an_action_not_seen_at_a_step_is_possible_until_it_is_overdue(propensity, rows, possible):
    log = literal(*([(0, 1, propensity), (row % 2, 1, 0.5)] for row in range(rows)))
    found = weigh(sample_of(TINY, log), always(TINY, 1), ["pdis"])["pdis"]
    assert found.unsupported[0] == (not possible)


def test_an_action_that_only_a_rule_names_is_unsupported():
    found = weigh(sample_of(TINY, FOUR), always(TINY, 2, width=3))
    assert [result.unsupported[0] for result in found.values()] == [1, 1, 1]


def test_weights_that_cannot_be_right_are_unusable():
    world = World(Variant())
    log = world.logs(3000)[0]
    policies = world.stated.select([2])
    assert weigh(sample_of(world.shape, log), policies)["pdis"].usable[:-1]
    wrong = replace(log, propensity=np.ones(len(log.step)))
    assert not weigh(sample_of(world.shape, wrong), policies)["pdis"].usable[:-1]


def test_a_long_horizon_overflows_nothing():
    shape = Shape(400, 1, 2)
    log = join([literal([(0, 1, 0.01)] * 400), literal([(1, 0, 0.99)] * 400)])
    with np.errstate(over="raise", invalid="raise"):
        for found in weigh(sample_of(shape, log), always(shape, 0, 1)).values():
            assert np.isfinite(found.covariance).all()
            assert not found.usable[:-1].any()


def test_the_guard_covers_a_rare_long_episode_whose_weights_die_out():
    known, rng = shop("subscriber"), np.random.default_rng(0)
    shape = known.simulator.shape
    policies = always(shape, known.space.actions.index("trial"))
    truth, held = known.simulator.values(policies), 0
    for _ in range(30):
        sample = sample_of(shape, known.simulator.episodes(known.uniform, 10_000, rng))
        found = weigh(sample, policies, ["pdis"])["pdis"]
        variance = found.covariance.sum() + found.value_guard.total[0]
        held += abs(values(found) - truth)[0] < 1.96 * np.sqrt(variance)
    assert held >= 28
