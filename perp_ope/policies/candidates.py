"""The policies to compare, with the reference as one more column after them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from perp_ope.core.arrays import Flags, Ints, group, total
from perp_ope.core.counts import Counts
from perp_ope.mdp.policies import NO_RULE, Policies


@dataclass(frozen=True, eq=False)
class Candidates:
    """P policies and then the reference, with every fall-back resolved."""

    policies: Policies
    unseen: Ints
    """[H, U, P + 1]: their choices in states that rules name and no log holds."""
    falls_back: Flags | None
    """[H, S, P + 1]: where a column follows a reference that is known only by its logged actions,
    and so is itself estimated. None for a named reference."""

    @classmethod
    def named(cls, policies: Policies, unseen: Ints, reference: int) -> "Candidates":
        """With policy `reference`, which has a rule for every state, as the reference."""
        columns = [*range(len(policies)), reference]
        resolved = [
            table.select(columns).falling_back_to(-1)
            for table in (policies, Policies(unseen, policies.mixtures))
        ]
        return cls(resolved[0], resolved[1].choice, None)

    @classmethod
    def logged(
        cls, policies: Policies, unseen: Ints, log: Counts, *, stationary: bool
    ) -> "Candidates":
        """With the frequencies of the actions in `log` as the reference.

        These never count as equal to a stated rule, since an action may not have been seen yet.
        """
        (horizon, states, _), actions = log.shape, policies.mixtures.shape[1]
        steps = 1 if stationary else horizon
        places, row = group(log.step % steps * np.int64(states) + log.state, steps * states)
        played = total(row * actions + log.action, log.count, len(places) * actions)
        played = played.reshape(len(places), actions)
        default = np.full(steps * states, NO_RULE, dtype=np.int32)
        default[places] = len(policies.mixtures) + np.arange(len(places))

        column = ((0, 0), (0, 0), (0, 1))
        choice = np.pad(policies.choice, column, constant_values=NO_RULE)
        falls_back = choice == NO_RULE
        resolved = Policies(
            np.where(falls_back, default.reshape(steps, states, 1), choice),
            np.vstack([policies.mixtures, played / played.sum(axis=1, keepdims=True)]),
        )
        return cls(resolved, np.pad(unseen, column, constant_values=NO_RULE), falls_back)

    def select(self, columns: list[int]) -> "Candidates":
        """Some of the columns, the last of which is the reference."""
        falls_back = None if self.falls_back is None else self.falls_back.take(columns, axis=2)
        return Candidates(self.policies.select(columns), self.unseen[:, :, columns], falls_back)

    @cached_property
    def first_difference(self) -> Ints:
        """[P + 1, P + 1]: the first step at which two columns differ in any state, or else H."""
        horizon, width = len(self.unseen), len(self.policies)
        first = np.full((width, width), horizon)
        for step in range(horizon):
            kinds: dict[bytes, int] = {}
            columns = np.ascontiguousarray(self._choices(step).T)
            kind = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in columns])
            first[(kind[:, None] != kind) & (first == horizon)] = step
            if np.count_nonzero(first == horizon) == width:
                break
        return first

    @property
    def identical(self) -> Flags:
        """[P + 1, P + 1]: which columns are one and the same policy."""
        identical: Flags = self.first_difference == len(self.unseen)
        return identical

    @cached_property
    def next_departure(self) -> Ints:
        """[H + 1, P + 1]: the first step from h on at which a column departs from the reference."""
        horizon = len(self.unseen)
        upcoming = np.full((horizon + 1, len(self.policies)), horizon)
        for step in reversed(range(horizon)):
            choices = self._choices(step)
            departs = (choices != choices[:, -1:]).any(axis=0)
            upcoming[step] = np.where(departs, step, upcoming[step + 1])
        return upcoming

    def _choices(self, step: int) -> Ints:
        return np.vstack([self.policies.choice[step], self.unseen[step]])
