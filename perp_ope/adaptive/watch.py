"""The checks that an experiment runs on its own data as they come.

Batches are gathered into windows that grow with the data, so that the checks keep their power
when batches are tiny. Window j has a share 10 / ((j + 10)(j + 11)) of each check's false-alarm
rate, and those shares sum to 1 however long the experiment runs.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from perp_ope.adaptive.answer import Answer
from perp_ope.adaptive.design import evenly, policy_of
from perp_ope.adaptive.setup import Setup
from perp_ope.adaptive.stored import (
    dump_array,
    dump_counts,
    dump_notices,
    load_array,
    load_counts,
    load_notices,
)
from perp_ope.diagnostics import logs_disagree, not_markov, policy_mismatch
from perp_ope.errors import Notice
from perp_ope.mdp.arrays import Floats, total
from perp_ope.mdp.counts import Counts, Shape
from perp_ope.mdp.policies import Policies

FALSE_ALARMS = 0.005
"""For each check, over a whole experiment."""
_WINDOW = 0.12
"""A window is checked once it holds this share of all the episodes."""


@dataclass(frozen=True, eq=False)
class Watch:
    """Everything told so far, and the warnings that it has drawn: the first of each code."""

    earlier: Answer
    window: Counts
    asked: Floats
    """[H, S, A]: how the window's rows would have been shared if every request had been played."""
    windows: int = 0
    notices: tuple[Notice, ...] = ()

    @classmethod
    def new(cls, shape: Shape) -> "Watch":
        """With no data."""
        return cls(Answer(Counts.empty(shape), None, True), Counts.empty(shape), np.zeros(shape))

    @property
    def counts(self) -> Counts:
        """All the data."""
        return self.earlier.counts + self.window

    def with_history(self, answer: Answer) -> "Watch":
        """Take in episodes whose policy is not known."""
        return replace(self, earlier=Answer.merge([self.earlier, answer]))

    def with_batch(self, answer: Answer, policy: Floats, setup: Setup) -> "Watch":
        """Take in episodes that should have followed `policy`."""
        counts, shape = answer.counts, answer.counts.shape
        place = counts.step.astype(np.intp) * shape.states + counts.state
        visits = total(place, counts.count, shape.horizon * shape.states)
        watch = replace(
            self.with_history(replace(answer, counts=Counts.empty(shape))),
            window=self.window + counts,
            asked=self.asked + policy * visits.reshape(shape.horizon, shape.states, 1),
        )
        strayed = (policy[counts.step, counts.state, counts.action] == 0).any()
        strayed &= all(notice.code != "policy_mismatch" for notice in self.notices)
        full = watch.window.episodes >= _WINDOW * (watch.window.episodes + self.earlier.episodes)
        return watch.checked(setup) if full or strayed else watch

    def checked(self, setup: Setup) -> "Watch":
        """Run the checks on the open window, and close it."""
        space, problem, before, counts = setup.space, setup.problem, self.earlier, self.counts
        level = FALSE_ALARMS * 10 / ((self.windows + 10) * (self.windows + 11))
        raised, found = {notice.code for notice in self.notices}, []
        if "policy_mismatch" not in raised and len(self.window):
            asked = Policies.of(policy_of(self.asked, evenly(problem.allowed))[None])
            found += [
                policy_mismatch(self.window, asked, 0, space, code="policy_mismatch", level=level)
            ]
        if "logs_disagree" not in raised and len(before.counts) and len(self.window):
            names = ("the earlier episodes", "the latest episodes")
            found += [
                logs_disagree(
                    before.counts,
                    self.window,
                    space,
                    stationary=problem.stationary,
                    level=level,
                    names=names,
                )
            ]
        if "not_markov" not in raised and len(counts):
            found += [
                not_markov(
                    before.memory, space, stationary=problem.stationary, level=level, logs=[counts]
                )
            ]
        return replace(
            Watch.new(problem.shape),
            earlier=replace(before, counts=counts),
            windows=self.windows + 1,
            notices=(*self.notices, *filter(None, found)),
        )

    def state(self) -> dict[str, Any]:
        """As strict JSON."""
        return {
            "earlier": self.earlier.state(),
            "window": dump_counts(self.window),
            "asked": dump_array(self.asked),
            "windows": self.windows,
            "notices": dump_notices(self.notices),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Watch":
        """The inverse of `state`."""
        earlier = Answer.from_state(state["earlier"])
        return cls(
            earlier,
            load_counts(earlier.counts.shape, state["window"]),
            load_array(state["asked"]),
            state["windows"],
            load_notices(state["notices"]),
        )
