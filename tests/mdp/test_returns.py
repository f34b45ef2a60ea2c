"""Bounds on the rest of a return, against every episode that the ranges allow."""

from itertools import product

import numpy as np
import pytest

from perp_ope.mdp.returns import ReturnBounds


@pytest.mark.parametrize("discount", [1, 0.5])
@pytest.mark.parametrize(
    ("rewards", "returns"),
    [
        ((1, 3), (4, 12)),
        ((1, 3), (5, 7)),
        ((0, 2), (0, 2)),
        ((-2, 0), (-2, 0)),
        ((-3, 0), (-1, 0)),
        ((0, 3), (0, 1)),
        ((-3, -1), (-7, -5)),
        ((-1, 2), (0, 3)),
    ],
)
def test_they_hold_every_episode_and_are_met_without_a_discount(rewards, returns, discount):
    episodes = np.array(list(product(range(rewards[0], rewards[1] + 1), repeat=4)))
    episodes = episodes[(returns[0] <= episodes.sum(axis=1)) & (episodes.sum(axis=1) <= returns[1])]
    rest = np.cumsum((episodes * discount ** np.arange(4))[:, ::-1], axis=1)[:, ::-1]
    bounds = ReturnBounds.of(4, rewards, return_range=returns, discount=discount, can_end=False)
    low, high, span = bounds.low[:-1], bounds.high[:-1], bounds.span[:-1]
    same_past = [(episodes[:, None, :h] == episodes[:, :h]).all(axis=2) for h in range(4)]
    widest = [((rest[:, None, h] - rest[:, h]) * same_past[h]).max() for h in range(4)]
    assert ((low <= rest) & (rest <= high)).all()
    assert ((widest <= span) & (span <= high - low)).all()
    if discount == 1:
        np.testing.assert_array_equal([low, high, span], [rest.min(0), rest.max(0), widest])
    elif rewards[0] >= 0:
        assert high[-1] == rest[:, -1].max()
    elif rewards[1] <= 0:
        assert low[-1] == rest[:, -1].min()


@pytest.mark.parametrize(
    ("options", "low", "high", "span"),
    [
        ({"can_end": False}, [3, 2, 1], [6, 4, 2], [3, 2, 1]),
        ({}, [0, 0, 0], [6, 4, 2], [6, 4, 2]),
        ({"discount": 0.5}, [0, 0, 0], [3.5, 1.5, 0.5], [3.5, 1.5, 0.5]),
        ({"return_range": (1, 3)}, [1, 0, 0], [3, 3, 2], [2, 2, 2]),
        ({"return_range": (0, 2), "discount": 0.5}, [0, 0, 0], [2, 1, 0.5], [2, 1, 0.5]),
    ],
)
def test_literal_cases(options, low, high, span):
    bounds = ReturnBounds.of(3, (1, 2), **options)
    assert [x.tolist() for x in (bounds.low, bounds.high, bounds.span)] == [
        [*low, 0],
        [*high, 0],
        [*span, 0],
    ]
