"""A stored answer reads back bit for bit."""

import json
from dataclasses import replace

import numpy as np
import pytest

from perp_ope.adaptive.answer import Answer
from perp_ope.adaptive.packing import pack, unpack
from perp_ope.core.counts import CUT_OFF, Counts, Shape
from perp_ope.core.moments import Moments
from perp_ope.diagnostics.markov import LagStatistics
from perp_ope.notices import Notice


def drawn(states, rows):
    """An answer that has the last state, a negative zero, and entries of one row and of many."""
    rng, shape = np.random.default_rng(0), Shape(2, states, 2)
    step, state, action = (rng.integers(size, size=rows) for size in shape)
    after, reward = rng.integers(CUT_OFF, states, size=rows), rng.normal(size=rows)
    state[0], reward[0] = states - 1, -0.0
    counts = Counts.of_rewards(shape, step, state, action, after, reward)
    coding = {"shape": shape, "classes": [2, 1, 2, states], "tally": [[]] * 6}
    memory = replace(LagStatistics.from_state(coding), tally=Moments.of(state * 2**33, reward))
    return Answer(counts, memory, True, (Notice("code", "a \0 in é"),))


def bits(answer):
    arrays = [*answer.counts.columns().values()]
    arrays += vars(answer.memory.tally).values() if answer.memory else []
    return json.dumps(answer.state()), [(array.dtype, array.tobytes()) for array in arrays]


@pytest.mark.parametrize(
    ("states", "rows"), [(2, 1), (2, 500), (9, 500), (128, 500), (129, 500), (40_000, 500)]
)
def test_rows(states, rows):
    answer = drawn(states, rows)
    assert bits(unpack(pack(answer))) == bits(answer)


def test_counts_that_are_huge_and_have_no_extremes():
    counts = drawn(9, 50).counts
    unknown = np.full(len(counts), np.inf)
    counts = replace(counts, count=counts.count * 2**40, reward_min=unknown, reward_max=-unknown)
    answer = Answer(counts, None, False)
    assert bits(unpack(pack(answer))) == bits(answer)


def test_an_answer_that_was_stored_as_json():
    answer = drawn(9, 500)
    assert bits(unpack(json.dumps(answer.state()).encode())) == bits(answer)
