"""Random logs, and their counts worked out row by row, apart from the reader."""

import csv
import io
from collections import defaultdict

import numpy as np
import pytest

from perp_ope import errors
from perp_ope.core.counts import CUT_OFF, ENDED
from perp_ope.data.reader import read_logs
from perp_ope.errors import InputError
from perp_ope.options.reading import ReadOptions

HEADER = "episode,step,state,action,reward"
STATES = ("007", "7", "NA", "None", "null", "café", "a,b", 'say "hi"', "two\nlines", "x;y")
ACTIONS = ("0", "5", "525e5427")


def random_rows(seed, episodes=30, states=STATES, horizon=4):
    """Ragged episodes with 19-digit ids that no float tells apart."""
    rng = np.random.default_rng(seed)
    return [
        {
            "episode": str(10**18 + episode),
            "step": step + 1,
            "state": states[rng.integers(len(states))],
            "action": ACTIONS[rng.integers(len(ACTIONS))],
            "reward": int(rng.integers(-8000, 8000)) / 4,
        }
        for episode in range(episodes)
        for step in range(rng.integers(1, horizon + 1))
    ]


def expected(rows):
    """(step, state, action, next state) to [count, reward sum]."""
    state = {(row["episode"], row["step"]): row["state"] for row in rows}
    sums = defaultdict(lambda: [0, 0.0])
    for row in rows:
        following = state.get((row["episode"], row["step"] + 1), "end")
        entry = sums[row["step"], row["state"], row["action"], following]
        entry[0] += 1
        entry[1] += row["reward"]
    return dict(sums)


def spelt(counts, space):
    """Counts in the form of `expected`."""
    name = dict(enumerate(map("/".join, space.states))) | {ENDED: "end", CUT_OFF: "cut"}
    columns = counts.step, counts.state, counts.action, counts.next_state, counts.count
    return {
        (int(step) + 1, name[state], space.actions[action], name[after]): [count, earned]
        for step, state, action, after, count, earned in zip(
            *columns, counts.reward_sum, strict=True
        )
    }


def read(logs, reference_logs=None, space=None, **options):
    with read_logs(logs, reference_logs, ReadOptions(**options), space=space) as found:
        return found


def counted(logs, **options):
    found = read(logs, **options)
    return spelt(found.sample.logging, found.space)


def codes(found):
    return [notice.code for notice in found.notices]


def refusal(logs, reference_logs=None, **options):
    with pytest.raises(InputError) as raised:
        read(logs, reference_logs, **options)
    return errors.spelt(raised.value, errors.as_flag)


def as_text(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([rows[0], *(row.values() for row in rows)])
    return text.getvalue()
