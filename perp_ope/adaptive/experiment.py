"""An adaptive experiment that is driven by asking and telling."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, Self

from perp_ope.adaptive.answer import Answer, AnswerReader
from perp_ope.adaptive.budget import Budget
from perp_ope.adaptive.history import Entry, estimates, rounds
from perp_ope.adaptive.monitor import Monitor, blind_spot, cut_offs, repeats
from perp_ope.adaptive.serialize import dump_counts, dump_proposal, load_counts, load_proposal
from perp_ope.adaptive.setup import Setup, space_of
from perp_ope.adaptive.strategies.base import Proposal, strategy_for
from perp_ope.core.counts import Counts
from perp_ope.data.sources import Source
from perp_ope.data.write import atomic
from perp_ope.errors import InputError, placed
from perp_ope.limits import Limits
from perp_ope.mdp.fit import fit
from perp_ope.mdp.passes import state_values
from perp_ope.options import documented
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.policies.rules import policy_frame, read_rules
from perp_ope.results.outcome import Outcome, Request, Status

_FORMAT = "perp-ope experiment"
_VERSION = 1


@documented("experiment")
class Experiment:
    """Best-policy identification: a candidate within `epsilon` of the best, at a risk of `delta`.

    Call `ask` for a policy to play, `tell` what came of it, and repeat until `ask` gives None.
    It draws no random numbers, so the same answers always lead to the same requests.
    """

    _status: Status
    _monitor: Monitor
    _late: Counts
    _pending: Proposal | None

    def __init__(
        self,
        policies: Source,
        *,
        states: Iterable[object],
        actions: Iterable[object],
        horizon: int,
        reward_range: tuple[float, float],
        epsilon: float,
        delta: float = 0.05,
        mode: str = "practical",
        reference: str | None = None,
        logs: Source | None = None,
        max_episodes: int | None = None,
        min_batch: int | None = None,
        max_batch: int | None = None,
        forbidden: Source | None = None,
        stationary: bool = False,
        discount: float = 1.0,
        return_range: tuple[float, float] | None = None,
        limits: Limits = Limits(),
    ) -> None:
        options = ExperimentOptions.of(locals())
        rules, budget = read_rules(policies, limits=limits), Budget.of(options)
        setup = Setup.of(rules, space_of(states, actions), options, forbidden)
        self._begin(setup, mode, budget, limits)
        if logs is not None:
            earlier = self._reader.read(logs)
            self._strategy.warm_start(earlier.counts)
            self._monitor = self._monitor.with_history(earlier).checked(setup)
        self._entries = [Entry(self._strategy.standing())]
        self._status = budget.status(self._entries[0].standing.finished, 0)
        self._strategy.announce()

    def ask(self) -> Request | None:
        """The next policy to play, or None once it is over. The same until it is answered."""
        if self._status != "running":
            return None
        proposal = self._proposal()
        frame = policy_frame(proposal.policy, self._setup.space)
        return Request(self._request_id(len(self._entries)), frame, proposal.episodes)

    def tell(self, request_id: str, logs: Source | Answer) -> None:
        """Take the episodes played for a request, as log rows or counts.

        Each episode is told once. There may be fewer than were asked for, if they are the first
        that were started and not the first to finish. Bad input raises `InputError` and changes
        nothing.
        """
        self._check_open(request_id)
        answer = logs if isinstance(logs, Answer) else self._reader.read(logs)
        proposal, setup = self._proposal(), self._setup
        monitor = self._monitor.with_batch(answer, proposal.policy, setup)
        self._strategy.update(proposal, answer.counts + self._late)
        entry = Entry(self._strategy.standing(), proposal.episodes)
        self._entries.append(entry.adding(answer.counts, setup.problem.discount))
        self._pending, self._late = None, Counts.empty(setup.problem.shape)
        self._status = self._budget.status(entry.standing.finished, self._episodes)
        self._monitor = monitor if self._status == "running" else monitor.checked(setup)

    def stop(self) -> None:
        """End the experiment and keep what is known. Does nothing if it is already over."""
        if self._status == "running":
            self._status, self._pending = "stopped", None
            self._monitor = self._monitor.checked(self._setup)

    def result(self) -> Outcome:
        """How the experiment stands, at any time."""
        names, problem, now = self._setup.names, self._setup.problem, self._entries[-1].standing
        counts = self._monitor.counts
        model = fit(counts, stationary=problem.stationary, discount=problem.discount).model
        best_value = model.start @ state_values(model, problem.policies.select([now.best]))[0, :, 0]
        history = rounds(self._entries, names, float(best_value))
        current = estimates(now, names)
        pooled = problem.stationary and self._strategy.pools_steps
        blind = None if self._status == "finished" else blind_spot(counts, pooled=pooled)
        left = None if blind else self._strategy.episodes_left()
        return Outcome(
            status=self._status,
            best=names[now.best],
            episodes=self._episodes,
            contenders=tuple(row.policy for row in current if row.contender),
            regret_bound=float(now.regret_bound),
            warnings=(
                *repeats(self._entries),
                *self._monitor.notices,
                *cut_offs(counts, blind, self._setup.space),
                *self._monitor.earlier.notices,
                *self._setup.notices,
            ),
            mode=self._mode,
            reference=names[problem.reference],
            epsilon=problem.epsilon,
            delta=problem.delta,
            expected_episodes=None if left is None else self._episodes + left,
            reward_given_up=sum((played.reward_given_up for played in history), 0.0),
            estimates=current,
            history=history,
        )

    def to_json(self) -> str:
        """Everything needed to go on, as versioned JSON that later releases will read."""
        pending = self._proposal() if self._status == "running" else None
        state = {
            "format": _FORMAT,
            "version": _VERSION,
            "tag": self._tag,
            "setup": self._setup.state(),
            "mode": self._mode,
            "budget": asdict(self._budget),
            "limits": asdict(self._reader.limits),
            "status": self._status,
            "strategy": self._strategy.state(),
            "watch": self._monitor.state(),
            "history": [entry.state() for entry in self._entries],
            "pending": dump_proposal(pending),
            "late": dump_counts(self._late),
        }
        return json.dumps(state, allow_nan=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """The experiment that `to_json` described, with its open request."""
        experiment = cls.__new__(cls)
        try:
            experiment._restore(json.loads(text))
        except InputError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"This is not a whole saved experiment ({type(error).__name__}: {error}). "
                "Give what save() or to_json() wrote, unchanged."
            ) from error
        return experiment

    def save(self, path: str | PathLike[str]) -> None:
        """Write `to_json` to a file, whole or not at all."""
        with atomic(Path(path)) as temporary:
            temporary.write_text(self.to_json(), encoding="utf-8")

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read what `save` wrote."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Give a file that save() wrote.") from error
        except InputError as error:
            raise placed(error, f"{path}: ") from error

    def _begin(self, setup: Setup, mode: str, budget: Budget, limits: Limits) -> None:
        problem = setup.problem
        self._setup, self._mode, self._budget = setup, mode, budget
        self._reader = AnswerReader(
            setup.space, problem.shape.horizon, problem.reward_range, problem.return_range, limits
        )
        self._strategy = strategy_for(mode, problem)
        self._monitor = Monitor.new(problem.shape)
        self._late = Counts.empty(problem.shape)
        self._pending = None

    def _restore(self, state: dict[str, Any]) -> None:
        if state["format"] != _FORMAT:
            raise ValueError(f"its format is {state['format']!r}")
        if state["version"] > _VERSION:
            raise InputError(
                f"This experiment was saved in version {state['version']} of the format, and this "
                f"release reads up to version {_VERSION}. Upgrade perp-ope."
            )
        setup = Setup.from_state(state["setup"])
        self._begin(setup, state["mode"], Budget(**state["budget"]), Limits(**state["limits"]))
        self._tag = state["tag"]
        self._status = state["status"]
        self._strategy.restore(state["strategy"])
        self._monitor = Monitor.from_state(state["watch"])
        self._entries = [Entry.from_state(entry) for entry in state["history"]]
        self._late = load_counts(setup.problem.shape, state["late"])
        self._pending = load_proposal(state["pending"])

    def _proposal(self) -> Proposal:
        if self._pending is None:
            self._pending = self._budget.fit(self._strategy.propose(), self._episodes)
        return self._pending

    def _check_open(self, request_id: str) -> None:
        if self._status != "running":
            raise InputError(
                f"The experiment is over ({self._status}) and has no open request, so "
                f"{request_id!r} cannot be answered. Read its result()."
            )
        *answered, wanted = map(self._request_id, range(1, len(self._entries) + 1))
        if request_id != wanted:
            fault = "has been answered already" if request_id in answered else "is unknown"
            raise InputError(
                f"The request {request_id!r} {fault}. The open one is {wanted!r}: "
                "call ask() and play its policy."
            )

    def _request_id(self, number: int) -> str:
        return f"{number}-{self._tag}"

    @cached_property
    def _tag(self) -> str:
        """Tells this experiment's request ids from those of one with other settings."""
        settings = [self._setup.state(), self._mode, asdict(self._budget)]
        return f"{zlib.crc32(json.dumps(settings).encode()):08x}"

    @property
    def _episodes(self) -> int:
        return sum(entry.episodes for entry in self._entries)
