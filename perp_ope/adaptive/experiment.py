"""An adaptive experiment that is driven by asking and telling."""

import json
import zlib
from collections.abc import Iterable
from dataclasses import asdict
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from perp_ope.adaptive import checked
from perp_ope.adaptive.answer import Answer, AnswerReader
from perp_ope.adaptive.cautions import blind_spot, cut_offs, repeats
from perp_ope.adaptive.course import Budget, Mode, Status, announce, strategy_for
from perp_ope.adaptive.history import Entry, estimates, rounds
from perp_ope.adaptive.outcome import Outcome, Request
from perp_ope.adaptive.setup import Setup, space_of
from perp_ope.adaptive.stored import dump_counts, dump_proposal, load_counts, load_proposal
from perp_ope.adaptive.strategy import Proposal
from perp_ope.adaptive.watch import Watch
from perp_ope.data.rules import policy_frame, read_rules
from perp_ope.data.sources import Source
from perp_ope.data.write import atomic
from perp_ope.errors import InputError
from perp_ope.limits import Limits
from perp_ope.mdp.counts import Counts
from perp_ope.mdp.fit import fit
from perp_ope.mdp.passes import state_values

_FORMAT = "perp-ope experiment"
_VERSION = 1


class Experiment:
    """Finds a policy within `epsilon` of the best candidate, with a risk of `delta`.

    Call `ask` for a policy to play, `tell` what came of it, and repeat until `ask` gives None.
    It draws no random numbers, so the same answers always lead to the same requests.

    Args:
        policies: The candidates, as a table of rules.
        states: Every state that can occur: labels, or for several state columns, dicts.
        actions: Every action that the platform has.
        horizon: The most decisions that an episode can have.
        reward_range: The least and the most that one step can pay.
        epsilon: The loss in mean return that is too small to matter.
        delta: The accepted chance of a pick that is more than `epsilon` from the best.
        mode: "practical", or "paper" for the algorithm with its proof's constants.
        reference: The policy that the others fall back to and are reported against. By default,
            the first.
        logs: Earlier episodes of any policies on the same platform, as rows or counts.
        max_episodes: End after this many episodes, with the best policy so far.
        min_batch: The fewest episodes to ask for at once.
        max_batch: The most episodes to ask for at once.
        forbidden: A table of step, state and action patterns that no request may play.
        stationary: Whether rewards and transitions are the same at every step.
        discount: The factor by which each step's reward counts less than the last.
        return_range: The least and the most that a whole episode can pay, before discounting.
        limits: The sizes beyond which input is refused.
    """

    _status: Status
    _watch: Watch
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
        mode: Mode = "practical",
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
        budget = checked.budget(max_episodes, min_batch, max_batch)
        setup = Setup.of(
            read_rules(policies, limits=limits),
            space_of(states, actions),
            horizon=horizon,
            reward_range=reward_range,
            epsilon=epsilon,
            delta=delta,
            reference=reference,
            forbidden=forbidden,
            stationary=stationary,
            discount=discount,
            return_range=return_range,
            limits=limits,
        )
        self._begin(setup, checked.mode(mode), budget, limits)
        if logs is not None:
            earlier = self._reader.read(logs)
            self._strategy.warm_start(earlier.counts)
            self._watch = self._watch.with_history(earlier).checked(setup)
        self._entries = [Entry(self._strategy.standing())]
        self._status = budget.status(self._entries[0].standing.finished, 0)
        announce(self._strategy)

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
        watch = self._watch.with_batch(answer, proposal.policy, setup)
        self._strategy.update(proposal, answer.counts + self._late)
        entry = Entry(self._strategy.standing(), proposal.episodes)
        self._entries.append(entry.adding(answer.counts, setup.problem.discount))
        self._pending, self._late = None, Counts.empty(setup.problem.shape)
        self._status = self._budget.status(entry.standing.finished, self._episodes)
        self._watch = watch if self._status == "running" else watch.checked(setup)

    def stop(self) -> None:
        """End the experiment and keep what is known. Does nothing if it is already over."""
        if self._status == "running":
            self._status, self._pending = "stopped", None
            self._watch = self._watch.checked(self._setup)

    def result(self) -> Outcome:
        """How the experiment stands, at any time."""
        names, problem, now = self._setup.names, self._setup.problem, self._entries[-1].standing
        counts = self._watch.counts
        model = fit(counts, stationary=problem.stationary, discount=problem.discount).model
        best_value = model.start @ state_values(model, problem.policies.select([now.best]))[0, :, 0]
        history = rounds(self._entries, names, float(best_value))
        current = estimates(now, names)
        pooled = problem.stationary and self._mode == "practical"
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
                *self._watch.notices,
                *cut_offs(counts, blind, self._setup.space),
                *self._watch.earlier.notices,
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
            "watch": self._watch.state(),
            "history": [entry.state() for entry in self._entries],
            "pending": dump_proposal(pending),
            "late": dump_counts(self._late),
        }
        return json.dumps(state, allow_nan=False, separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str | bytes) -> "Experiment":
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
    def load(cls, path: str | PathLike[str]) -> "Experiment":
        """Read what `save` wrote."""
        try:
            return cls.from_json(Path(path).read_bytes())
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Give a file that save() wrote.") from error
        except InputError as error:
            raise InputError(f"{path}: {error}") from error

    def _tell_late(self, request_id: str, answer: Answer) -> None:
        """Take more episodes of a request that has been answered, whatever the status.

        They count at once, and practical mode learns from them with the next batch. Paper mode's
        proof fixes what each batch is used for, so it cannot.
        """
        number = min(int(request_id.partition("-")[0]), len(self._entries) - 1)
        discount = self._setup.problem.discount
        self._entries[number] = self._entries[number].adding(answer.counts, discount)
        self._watch = self._watch.with_history(answer)
        if self._mode == "practical" and self._status == "running":
            self._late += answer.counts

    def _begin(self, setup: Setup, mode: Mode, budget: Budget, limits: Limits) -> None:
        problem = setup.problem
        self._setup, self._mode, self._budget = setup, mode, budget
        self._reader = AnswerReader(
            setup.space, problem.shape.horizon, problem.reward_range, problem.return_range, limits
        )
        self._strategy = strategy_for(mode, problem)
        self._watch = Watch.new(problem.shape)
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
        self._watch = Watch.from_state(state["watch"])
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
