"""What P policies and the reference would do in each of n rows."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from perp_ope.core.arrays import Flags, Floats, Ints, ratio
from perp_ope.core.episodes import Episodes
from perp_ope.errors import InputError, mention
from perp_ope.policies.rows.context import Context, Situations

SILENT = -1
"""The action of a policy that has no rule for a row. As probabilities, that is all zeros."""
Play = NDArray[Any]
"""One policy on a batch: its actions [n], or its probabilities [n, A]."""
RowPolicy = Callable[[Situations], Play]


@dataclass(frozen=True, eq=False)
class RowChoices:
    """Figures are [P + 1, n], with the reference last."""

    choice: Ints
    """The action, or `SILENT` throughout for a policy that is in `mixed`."""
    mixed: dict[int, Floats]
    """The probabilities [n, A] of those that draw their actions."""
    as_logged: Flags | None
    """Where a policy does whatever the behaviour policy does. Its choice is the logged action."""

    @classmethod
    def unpacked(cls, columns: Mapping[str, NDArray[Any]]) -> "RowChoices":
        """From some rows of what was `packed`."""
        mixed = {int(key[6:]): own for key, own in columns.items() if key.startswith("mixed:")}
        as_logged = columns["as logged"].T if "as logged" in columns else None
        return cls(columns["choice"].T, mixed, as_logged)

    def packed(self) -> dict[str, NDArray[Any]]:
        """As columns of a batch, so that they are split with it."""
        columns: dict[str, NDArray[Any]] = {f"mixed:{p}": own for p, own in self.mixed.items()}
        columns["choice"] = self.choice.T
        return columns if self.as_logged is None else columns | {"as logged": self.as_logged.T}

    def expect(self, table: Floats) -> Floats:
        """Σ_a π(a|x) table[x, a], for a table [n, A], or [P + 1, n, A] with one for each policy."""
        cells = np.arange(0, table.size, table.shape[-1]).reshape(table.shape[:-1])
        found: Floats = table.take(cells + self.choice, mode="clip")
        for p, chances in self.mixed.items():
            found[p] = np.einsum("na,na->n", chances, table if table.ndim == 2 else table[p])
        return found

    def chance(self, action: Ints) -> Floats:
        """π(action|x)."""
        found: Floats = (self.choice == action.astype(self.choice.dtype)).astype(np.float64)
        for p, chances in self.mixed.items():
            found[p] = chances[np.arange(len(action)), action]
        return found

    def take(self, rows: Ints) -> "RowChoices":
        """In some of the rows."""
        mixed = {p: chances[rows] for p, chances in self.mixed.items()}
        as_logged = None if self.as_logged is None else self.as_logged[:, rows]
        return RowChoices(self.choice[:, rows], mixed, as_logged)

    def usual(self, actions: int) -> Floats:
        """The reference's probabilities: [n, A]."""
        return _spread(self.mixed.get(len(self.choice) - 1, self.choice[-1]), actions)

    def departures(self) -> Flags:
        """Where a policy does not do just what the reference does."""
        departs: Flags = self.choice != self.choice[-1]
        if self.mixed:
            usual = self.usual(next(iter(self.mixed.values())).shape[1])
            for p in range(len(departs)) if len(departs) - 1 in self.mixed else self.mixed:
                own = _spread(self.mixed.get(p, self.choice[p]), usual.shape[1])
                departs[p] = (own != usual).any(axis=1)
        return departs if self.as_logged is None else departs | (~self.as_logged)

    def checksums(self, earlier: Sequence[int]) -> list[int]:
        """For each policy, a running checksum of what it does. Those that act alike agree."""
        sums = []
        for p, before in enumerate(earlier):
            found = zlib.crc32(self.mixed.get(p, self.choice[p]).tobytes(), before)
            if self.as_logged is not None:
                found = zlib.crc32(self.as_logged[p].tobytes(), found)
            sums.append(found)
        return sums


@dataclass(frozen=True, eq=False)
class RowPolicies:
    """P target policies that decide by the row. Where one is silent, it follows the reference."""

    context: Context
    names: tuple[str, ...]
    policies: tuple[RowPolicy, ...]
    reference: int | None
    actions: int
    """A, which counts those that only rules name."""
    open: Flags | None = None
    """[S, A]: where a policy's action is not open, it does what the reference does."""
    stand_in: Floats | None = None
    """[A]: the actions' shares in the log of a reference that has no name. They serve only to
    predict its returns, which that log itself shows."""

    def decide(self, batch: Episodes) -> RowChoices:
        """With every fall-back resolved."""
        rows = Situations(batch, self.context)
        plays = [policy(rows) for policy in self.policies]
        is_open = None if self.open is None else self.open[batch.state]
        usual, as_logged = self._usual(plays, batch, is_open), None
        if self.reference is None and self.stand_in is None:
            as_logged = np.ones((len(plays) + 1, len(batch.step)), dtype=bool)
        choice = np.full((len(plays) + 1, len(batch.step)), SILENT, dtype=code_type(self.actions))
        mixed = {}
        for p, play in enumerate([*plays, usual]):
            if p in (self.reference, len(plays)):
                play = usual
            else:
                play, silent = self._resolved(p, play, usual, is_open)
                if as_logged is not None:
                    as_logged[p] = silent
            if play.ndim == 2 and not (play.max(axis=1) == 1).all():
                mixed[p] = play
            else:
                choice[p] = play if play.ndim == 1 else play.argmax(axis=1)
        return RowChoices(choice, mixed, as_logged)

    def _usual(self, plays: Sequence[Play], batch: Episodes, is_open: Flags | None) -> Play:
        if self.reference is None:
            if self.stand_in is None:
                return batch.action
            return np.tile(self.stand_in, (len(batch.step), 1))
        usual = plays[self.reference]
        if (silent := _silent(usual)).any():
            row = self.context.frame(batch).iloc[int(silent.argmax())]
            shown = ", ".join(f"{name}={cell}" for name, cell in list(row.items())[:8])
            raise InputError(
                f"The {mention('reference')} {self.names[self.reference]!r} gives no action for "
                f"the row with {shown}. It needs one for every row: end its rules with a row of "
                "*, or fill in its blanks."
            )
        if is_open is None or usual.ndim == 1:
            return usual
        reach = (usual * is_open).sum(axis=1, keepdims=True)
        return np.where(reach > 0, ratio(usual * is_open, reach), usual)

    def _resolved(self, p: int, play: Play, usual: Play, open: Flags | None) -> tuple[Play, Flags]:
        """A policy with the reference's play where it has none, and the rows where that is so."""
        if open is not None and play.ndim == 1:
            play = np.where(open[np.arange(len(play)), play], play, SILENT)
        closed: Floats | float = 0.0
        if open is not None and play.ndim == 2:
            closed, play = (play * ~open).sum(axis=1), play * open
        silent = _silent(play)
        rest = np.where(silent, 1.0, closed) if np.any(closed) else silent
        if not rest.any():
            return play, silent
        if self.reference is None and (self.stand_in is not None or (rest != silent).any()):
            raise InputError(
                f"The policy {self.names[p]!r} leaves some rows or closed actions to the "
                "reference, and what that would do there is not known. Name one with "
                f"{mention('reference')}, or give the policy an open action for every row."
            )
        if play.ndim == usual.ndim == 1:
            return play + silent * (usual.astype(play.dtype) - play), silent
        return _spread(play, self.actions) + rest[:, None] * _spread(usual, self.actions), silent


def code_type(actions: int) -> type[np.signedinteger[Any]]:
    """The narrowest type for actions' codes, and for their differences."""
    return np.int8 if actions < 2**7 else np.int32


def _silent(play: Play) -> Flags:
    return np.asarray(play == SILENT if play.ndim == 1 else ~play.any(axis=1))


def _spread(play: Play, actions: int) -> Floats:
    return play if play.ndim == 2 else (play[:, None] == np.arange(actions)).astype(np.float64)
