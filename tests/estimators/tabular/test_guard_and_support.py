"""Tiny logs whose guard and widening can be worked out by hand."""

import numpy as np
import pytest

from perp_ope.core.counts import ENDED, Counts, Shape
from perp_ope.core.episodes import Sample
from perp_ope.estimators.tabular.estimator import analyse
from perp_ope.estimators.tabular.fitted import FittedEstimator
from perp_ope.mdp.policies import Policies
from perp_ope.mdp.returns import ReturnBounds
from perp_ope.policies.candidates import Candidates

SHAPE = Shape(2, 1, 3)


def log(first, second):
    """One state. Each step has so many rows of each action, and action a pays a / 4."""
    rows = [
        (step, 0, action, after, action / 4, count)
        for step, after, counts in [(0, 0, first), (1, ENDED, second)]
        for action, count in enumerate(counts)
        if count
    ]
    *codes, reward, count = np.array(rows).T
    return Counts.of_rewards(SHAPE, *(code.astype(int) for code in codes), reward, count)


def run(plans, *, method="difference", stationary=False, unseen=None, return_range=None):
    """Each plan is an action for each step. The reference always plays action 0."""
    policies = Policies.of(np.eye(3)[np.array([(0, 0), *plans])][:, :, None])
    unseen = np.zeros((2, 0, len(policies)), dtype=int) if unseen is None else unseen
    sample = Sample(log([10, 10, 0], [15, 5, 0]), log([40, 0, 0], [40, 0, 0]))
    candidates = Candidates.named(policies, unseen, 0)
    bounds = ReturnBounds.of(2, (0, 1), return_range=return_range)
    return analyse(FittedEstimator.of(sample, candidates, method, stationary=stationary), bounds)


def shortfall(rows, traffic=1.0):
    """Of a cell whose rewards do not vary, in logs whose rewards span 1/4."""
    return (traffic * 0.25 / (1 + rows**2) / rows) ** 2


def test_a_leap_is_to_the_farther_end_of_what_is_left_and_counts_once():
    guard = run([(1, 0), (0, 1), (0, 0)]).guard
    early, late = (1.75 / 11) ** 2, (0.75 / 6) ** 2
    assert guard.largest[1:4, -1] == pytest.approx([early, late, 0])
    assert guard.total[1, -1] - early == pytest.approx(shortfall(10) + shortfall(50))
    assert guard.total[2, -1] - late == pytest.approx(shortfall(5) + shortfall(55))
    assert guard.total[1, 2] - early == pytest.approx(sum(map(shortfall, [10, 50, 5, 55])))
    assert guard.total[0, -1] == guard.total[3, -1] == 0


def test_two_candidates_do_not_pay_for_a_departure_that_they_share():
    sample = Sample(log([50, 2, 0], [26, 26, 0]), log([400, 0, 0], [400, 0, 0]))
    tables = [np.eye(3)[plan] for plan in ([0, 0], [1, 0], [1, 1])]
    guard = widened(sample, tables, "difference").guard
    assert guard.largest[1:3, -1] == pytest.approx([(4.75 / 3) ** 2] * 2)
    assert guard.largest[1, 2] == pytest.approx((1.75 / 27) ** 2 + (2 / 427) ** 2)


def test_a_value_allows_for_one_more_episode():
    guard = run([(1, 0)]).value_guard
    assert guard.largest[[1, -1]] == pytest.approx([(1.75 / 11) ** 2, (2 / 40) ** 2])
    guard = run([(0, 2)], method="model").value_guard
    assert guard.total[1] == pytest.approx((2 / 51) ** 2, rel=1e-3)


def test_in_the_model_a_cell_counts_for_a_difference_only_as_far_as_their_traffic_differs():
    sample = Sample(log([4, 56, 0], [20, 40, 0]), None)
    policies = Policies.of(np.eye(3)[np.array([(1, 0), (1, 1), (0, 0), (0, 1)])][:, :, None])
    bounds, unseen = ReturnBounds.of(2, (0, 1)), np.zeros((2, 0, 4), dtype=int)
    runs = (
        FittedEstimator.of(sample, Candidates.named(policies, unseen, base), "model")
        for base in (0, 2)
    )
    thick, thin = (analyse(run, bounds).guard for run in runs)
    assert thick.largest[1:3, -1] == pytest.approx([(1 / 21) ** 2, (2 / 5) ** 2])
    # Both play the thin first cell, so only what they do after it is at stake.
    assert thin.largest[3, -1] == pytest.approx((1 / 5) ** 2)


def test_in_the_model_only_the_traffic_that_both_send_is_shared():
    sample = Sample(log([4, 56, 0], [20, 40, 0]))
    tables = np.array([[[0.8, 0.2, 0], [0, 1, 0]], [[1, 0, 0], [1, 0, 0]]])
    candidates = Candidates.named(Policies.of(tables[:, :, None]), np.zeros((2, 0, 2), int), 0)
    found = analyse(FittedEstimator.of(sample, candidates, "model"), ReturnBounds.of(2, (0, 1)))
    assert found.guard.largest[1, -1] == pytest.approx((0.8 / 5) ** 2)


def test_a_return_range_caps_it():
    assert run([(1, 0)], return_range=(0, 1)).guard.largest[1, -1] == pytest.approx((1 / 11) ** 2)


def test_a_stationary_outcome_is_summed_over_steps_before_it_is_squared():
    found = run([(1, 1)], stationary=True)
    # A cell's reward counts at both steps, and its transition, from fewer rows, at the first.
    assert found.guard.largest[1, -1] == pytest.approx((2 * 0.75 / 16 + 1 / 11) ** 2)


def test_departing_only_in_an_unseen_state_is_not_certain():
    unseen = np.array([[[1, 1]], [[1, 2]]])
    found = run([(0, 0)], unseen=unseen)
    assert found.point[1] == 0
    assert found.guard.total[1, -1] == pytest.approx((1 / 40) ** 2)


@pytest.mark.parametrize("method", ["difference", "model"])
def test_an_unsupported_cell_widens_to_the_worst_and_best_return(method):
    found = run([(2, 2), (0, 2)], method=method)
    support = found.support
    first, second = 0.25 * 10 / 60, 0.25 * 5 / 60
    np.testing.assert_allclose(found.point[1:3], [first + second, second])
    np.testing.assert_allclose(found.unsupported, [0, 1, 1])
    np.testing.assert_allclose(found.point - found.below, 0, atol=1e-15)
    np.testing.assert_allclose((found.point + found.above)[1:3], [2, 1])
    assert support.gaps[1] == [(0, 0, 2, 1.0)]
    assert support.gaps[2] == [(1, 0, 2, 1.0)]


def test_the_parts_of_a_difference_are_where_it_departs():
    attribution = run([(1, 1), (0, 1)]).attribution
    assert attribution.parts[:, 1:3].tolist() == [[0.25, 0], [0.25, 0.25]]
    assert attribution.origins(2) == [(1, 0, 0.25)]
    assert attribution.noise(2)[0][:4] == (1, 0, 1, 5)
    assert attribution.thinnest.tolist() == [[10], [5]]


def widened(sample, tables, method, least=-1, **options):
    """For policies given as tables, of which the first is the reference; rewards are at most 2."""
    policies = Policies.of(np.array(tables, dtype=float)[:, :, None])
    candidates = Candidates.named(policies, np.zeros((2, 0, len(tables)), dtype=int), 0)
    bounds = ReturnBounds.of(2, (least, 2), discount=options.get("discount", 1.0))
    return analyse(FittedEstimator.of(sample, candidates, method, **options), bounds)


def test_leaving_the_references_unsupported_cell_widens_the_other_way():
    # The randomised log lacks action 2, which the reference plays half the time at the last step.
    sample = Sample(log([10, 10, 0], [10, 10, 0]), log([40, 0, 0], [20, 0, 20]))
    tables = [[[1, 0, 0], [0.5, 0, 0.5]], [[1, 0, 0], [0, 1, 0]]]
    paper = widened(sample, tables, "paper", least=-3)
    assert (paper.below[1], paper.above[1]) == pytest.approx((0.5 * 2, 0.5 * 3))
    model = widened(Sample(sample.logging), tables, "model")
    assert (model.below[1], model.above[1]) == pytest.approx((0.5 * 1.875, 0.5 * 1.125))
    assert (model.below[-1], model.above[-1]) == pytest.approx((0.5 * 1.125, 0.5 * 1.875))


def test_an_unsupported_cell_that_both_play_matters_only_if_they_differ_later():
    shared = [0.6, 0, 0.4]
    tables = [[shared, [1, 0, 0]], [shared, [0, 1, 0]], [[0, 0.6, 0.4], [1, 0, 0]]]
    found = widened(Sample(log([10, 10, 0], [10, 10, 0])), tables, "model")
    # The later gain is put at 0.25, and could be anything from −3 to 3.
    np.testing.assert_allclose(found.below[1:3], [0.4 * 3.25, 0], atol=1e-15)
    np.testing.assert_allclose(found.above[1:3], [0.4 * 2.75, 0], atol=1e-15)
    np.testing.assert_allclose(found.unsupported, 0.4)


def test_a_cell_seen_only_at_the_last_step_has_a_reward_and_an_unknown_future():
    sample = Sample(log([10, 0, 0], [5, 5, 0]), log([40, 0, 0], [40, 0, 0]))
    tables = [[[1, 0, 0], [1, 0, 0]], [[0, 1, 0], [1, 0, 0]]]
    found = widened(sample, tables, "difference", stationary=True, discount=0.5)
    support = found.support
    assert (found.point[1], found.below[1], found.above[1]) == pytest.approx((0.25, 0.5, 1))
    assert support.gaps[1] == [(0, 0, 1, 1.0)]


def test_a_known_reward_before_an_unknown_future_is_discounted():
    shape, columns = Shape(3, 1, 2), np.array([[0, 1, 2, 2], [0] * 4, [0, 0, 0, 1]])
    after, reward = np.array([0, 0, ENDED, ENDED]), np.array([0, 0, 0, 1.0])
    counts = Counts.of_rewards(shape, *columns, after, reward, np.full(4, 10.0))
    policies = Policies.of(np.eye(2)[np.array([(0, 0, 0), (0, 1, 0)])][:, :, None])
    candidates = Candidates.named(policies, np.zeros((3, 0, 2), dtype=int), 0)
    run = FittedEstimator.of(Sample(counts), candidates, "model", stationary=True, discount=0.5)
    found = analyse(run, ReturnBounds.of(3, (0, 1), discount=0.5))
    assert (found.point[1], found.below[1], found.above[1]) == pytest.approx((0.5, 0, 0.25))


def test_gaps_are_ranked_by_traffic():
    sample = Sample(log([10, 0, 0], [10, 0, 0]), log([40, 0, 0], [40, 0, 0]))
    tables = [[[1, 0, 0], [1, 0, 0]], [[0.5, 0.125, 0.375], [0.5, 0.5, 0]]]
    found = widened(sample, tables, "difference")
    support = found.support
    assert support.gaps[1] == [(0, 0, 2, 0.375), (1, 0, 1, 0.25), (0, 0, 1, 0.125)]
    assert found.unsupported[1] == 0.75


def test_stationary_shared_traffic_keeps_its_leap():
    sample = Sample(log([3, 50, 0], [53, 0, 0]))
    tables = [np.eye(3)[plan] for plan in ([0, 0], [0, 1])]
    found = widened(sample, tables, "model", least=0, stationary=True)
    assert found.guard.total[1, -1] == pytest.approx((2 / 4) ** 2, rel=1e-3)
