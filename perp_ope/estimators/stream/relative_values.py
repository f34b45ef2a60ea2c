"""Relative values of the logging policy: the Poisson equation of its empirical Markov chain."""

from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from perp_ope.core.arrays import Floats, Ints, group, ratio, total
from perp_ope.data.stream import Stream

_FACTORISED = 2_000
"""Up to so many states, even a chain in which any state follows any other is factorised."""
_ITERATIONS = 150
_SOLVING = Lock()
"""Policies are worked on in threads, which share one factorisation."""


class RelativeValues:
    """The solution of V(s) + λ = r(s) + Σ P(s′|s) V(s′), by average-reward LSTD.

    Each class of states that reach one another has its own λ, which takes the place of its busiest
    state's V = 0 among the unknowns. A row is used if its next state is known, and in its class
    and its period.
    """

    def __init__(self, stream: Stream, states: int, factorised: int = _FACTORISED) -> None:
        state, ends = stream.state, stream.offsets[1:] - 1
        if stream.period is not None:
            ends = np.union1d(ends, np.flatnonzero(stream.period[1:] != stream.period[:-1]))
        following = np.append(state[1:], state[-1])
        following[ends] = state[ends]
        keys, move = group(state * np.int64(states) + following, states * states)
        source, target = np.divmod(keys, states)
        count = np.bincount(move) - np.bincount(move[ends], minlength=len(keys))
        graph = sparse.csr_array((np.ones(len(keys)), (source, target)), (states, states))
        self._kind = csgraph.connected_components(graph, connection="strong")[1]
        recurs = self._kind[source] == self._kind[target]
        self.one_way = int(count[~recurs].sum())
        """How many rows leave a class of states for good."""
        used = recurs[move]
        used[ends] = False
        self.stops = np.flatnonzero(~used)
        """The rows that are not used."""

        flow = np.where(recurs, count, 0).astype(np.float64)
        visits = total(source, flow, states)
        self._visits = np.maximum(visits, 1.0)
        ranked = np.lexsort((-visits, self._kind))
        self._anchors = ranked[np.unique(self._kind[ranked], return_index=True)[1]]
        anchor, every = self._anchors[self._kind], np.arange(states)
        free = sparse.diags_array((anchor != every).astype(np.float64))
        chain = sparse.csr_array((flow / self._visits[source], (source, target)), (states, states))
        gains = sparse.csr_array((np.ones(states), (every, anchor)), (states, states))
        self._system = sparse.csc_array((sparse.eye_array(states) - chain) @ free + gains)
        self._iterates = states > factorised

        centred = stream.reward - stream.reward.mean()
        centred[self.stops] = 0.0
        values = self._solve(total(state, centred, states) / self._visits, transposed=False)
        gain = values[anchor]
        values[self._anchors] = 0.0
        centred += (values[target] - values[source] - gain[source])[move]
        centred[self.stops] = 0.0
        level = ratio(*(total(self._kind, x, states) for x in (values * visits, visits)))
        self.values = values - level[self._kind]
        """[S]: V, with a mean of 0 in each class."""
        self.surprise = centred
        """[rows]: the temporal difference δ = r + V(s′) − V(s) − λ, and 0 where not used."""

    def sensitivity(self, weight: Floats, before: Ints, after: Ints, steps: int) -> Floats:
        """y [S], such that a row moves Σ weight · (V(after) − V(before) − steps · λ) by y(s) δ."""
        leaving = total(before, weight, len(self._kind))
        gradient = total(after, weight, len(self._kind)) - leaving
        gradient[self._anchors] = -steps * total(self._kind, leaving, len(self._anchors))
        with _SOLVING:
            return self._solve(gradient, transposed=True) / self._visits

    def _solve(self, right: Floats, *, transposed: bool) -> Floats:
        """Chains that mix fast converge at once, and those that do not have sparse factors."""
        if self._iterates:
            system = self._system.T if transposed else self._system
            found, failed = linalg.gmres(system, right, rtol=1e-10, restart=_ITERATIONS, maxiter=1)
            if not failed:
                return np.asarray(found, dtype=np.float64)
            self._iterates = False
        return np.asarray(self._factors.solve(right, "T" if transposed else "N"), dtype=np.float64)

    @cached_property
    def _factors(self) -> Any:
        return linalg.splu(self._system)
