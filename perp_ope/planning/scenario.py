"""The platform that a plan or a rehearsal runs on: a model, or what pilot logs suggest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from perp_ope.adaptive.design import evenly
from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.core.arrays import Floats
from perp_ope.data.model_file import ModelFile, ModelSource, read_model
from perp_ope.data.sources import Source
from perp_ope.errors import InputError, mention
from perp_ope.mdp.policies import Policies
from perp_ope.notices import Notice, is_severe
from perp_ope.options import OPTIONS
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.planning.model_checks import check_model
from perp_ope.planning.optimum import improved
from perp_ope.planning.pilot import Pilot
from perp_ope.planning.seasons import Drift, thinned
from perp_ope.policies.rules import read_rules

_PILOT_ONLY = (
    "column", "where", "weight", "trials", "missing_rewards", "cut_off", "propensity", "period",
    "available", "split", "arm", "cluster", "block", "assigned", "engine",
)  # fmt: skip
_OF_A_LOG = ("episode", "step", "state", "action", "reward", "done", "bin", "memory_limit")
_AGAINST_PRACTICAL = ("not_markov", "logs_disagree", "carryover")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A platform whose truth is known, and the experiment to run on it."""

    known: ModelFile
    setup: Setup
    drift: Drift | None
    pilot: Pilot | None
    notices: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        logs: Source | None,
        model: ModelSource | None,
        policies: Source | None,
        forbidden: Source | None,
        options: ExperimentOptions,
        reference_logs: Source | None = None,
    ) -> "Scenario":
        """Read and check all the input."""
        if (logs is None) == (model is None):
            raise InputError(
                f"There is nothing to work from. Give either pilot logs or a {mention('model')}."
                if model is None
                else f"Give either pilot logs or a {mention('model')}, not both."
            )
        limits = options.limits
        rules = None if policies is None else read_rules(policies, dialect=options, limits=limits)
        pilot = None if logs is None else Pilot.of(logs, reference_logs, rules, options)
        if pilot is not None:
            known, rules, notices = pilot.known, pilot.rules, [*pilot.notices]
        elif rules is None:
            raise InputError(f"There are no candidates. Give their rules as {mention('policies')}.")
        elif model is not None:
            known, notices = _model(model, reference_logs, options), [*_idle(options)]
        drift = Drift.of(options.season) if options.season else None
        lowest = thinned(known, drift.mean) if drift else known
        seen = lowest.latent.law() if pilot is None else pilot.counts
        if pilot and options.reward_range:
            # The reader has checked it, and knows rounding and the stand-ins for summed trials.
            least, most = (
                e.clip(*options.reward_range) for e in (seen.reward_min, seen.reward_max)
            )
            seen = replace(seen, reward_min=least, reward_max=most)
        if drift:  # A reward that is not kept is 0.
            least, most = seen.reward_min.clip(max=0.0), seen.reward_max.clip(min=0.0)
            seen = replace(seen, reward_min=least, reward_max=most)
        rewards = reward_range_of(seen, options.reward_range)
        setup = Setup.of(
            rules,
            pilot.strata.stated if pilot else known.space,
            replace(options, horizon=known.shape.horizon, reward_range=rewards),
            forbidden,
            first_step=pilot.first_step if pilot else None,
            occurs=pilot.occurs if pilot else known.reached(np.ones(known.shape, dtype=bool)),
            piloted=pilot is not None,
        )
        if pilot is None:
            notices += [*check_model(setup, lowest), *_hidden(known)]
        else:
            setup = pilot.where_open(setup, options)
            notices += [_range_assumed(*rewards)] * (options.reward_range is None)
        scenario = cls(known, setup, drift, pilot, (*notices, *_drifting(drift)))
        return scenario._negated() if options.minimize else scenario

    def _negated(self) -> "Scenario":
        """The same search for the least cost, as one for the most reward."""
        problem, latent = self.setup.problem.negated(), self.known.latent
        return replace(
            self,
            known=replace(self.known, latent=replace(latent, reward=-latent.reward)),
            setup=replace(self.setup, problem=problem),
            pilot=self.pilot and self.pilot.negated(),
        )

    @property
    def values(self) -> Floats:
        """Each candidate's exact value, in a season's long run: [P]."""
        return self.values_of(self.setup.problem.policies)

    def values_of(self, policies: Policies) -> Floats:
        """The same for any policies."""
        values = self.known.values(policies, self.setup.problem.discount)
        return values * self.drift.mean if self.drift else values

    def with_optimum(self, *starts: Floats) -> "Scenario":
        """With the best of all allowed policies listed last, unless a listed one is as good.

        With a hidden state it is the best that improving on the candidates and `starts` finds.
        """
        problem, listed = self.setup.problem, self.values
        begins = [problem.policies.dense(int(listed.argmax()))]
        if self.known.hidden:
            begins += [evenly(problem.allowed), *starts]
        tables = np.array([improved(self.known, problem, begin) for begin in begins])
        values = self.values_of(Policies.of(tables))
        if values.max() <= listed.max() + problem.tie:
            return self
        return replace(self, setup=self.setup.with_found(tables[values.argmax()]))

    def suits(self, method: str) -> bool:
        """Whether nothing is known against what a method assumes."""
        broken = any(notice.code in _AGAINST_PRACTICAL for notice in self.notices)
        return method in ("robust", "abn") or not broken

    def warnings(self, episodes: int) -> tuple[Notice, ...]:
        """For an experiment of about that size, the severe ones first."""
        found = [*self.setup.notices, *self.notices]
        if self.pilot is not None:
            found += self.pilot.unsettled(self.setup, episodes)
        return tuple(sorted(found, key=lambda notice: not is_severe(notice)))


def _model(
    source: ModelSource,
    reference_logs: Source | None,
    options: ExperimentOptions,
) -> ModelFile:
    if reference_logs is not None:
        raise InputError(
            f"{mention('reference_logs')} goes with pilot logs, and not with a {mention('model')}."
        )
    for name in _PILOT_ONLY:
        if vars(options).get(name) != OPTIONS[name].default:
            raise InputError(
                f"{mention(name)} prepares a pilot log, and a {mention('model')} has none. "
                "Leave it out."
            )
    known = read_model(source, limits=options.limits)
    if options.horizon not in (None, known.shape.horizon):
        raise InputError(
            f"The horizon of the {mention('model')} is {known.shape.horizon}. "
            f"Leave {mention('horizon')} out."
        )
    return known


def _idle(options: ExperimentOptions) -> Iterator[Notice]:
    for name in _OF_A_LOG:
        if name in options.given:
            yield Notice(
                "option_unused",
                f"{mention(name)} has no effect with {mention('model')}: it says how to read a "
                "pilot log.",
            )
    yield from options.unused()


def _hidden(known: ModelFile) -> Iterator[Notice]:
    if known.hidden:
        yield Notice(
            "not_markov",
            f"The model hides {', '.join(map(repr, known.hidden))}, so practical mode's risk delta "
            "does not hold, however cheap it looks. That of robust mode "
            f"({mention('mode', 'robust')}) does, as does an A/B/n test's.",
        )


def _drifting(drift: Drift | None) -> Iterator[Notice]:
    if drift:
        yield Notice(
            "logs_disagree",
            "The season changes the platform between rounds, so practical mode's risk delta does "
            f"not hold. That of robust mode ({mention('mode', 'robust')}) does. Regrets are those "
            f"of the long run, in which every value is {drift.mean:.3g} times the model's.",
        )


def _range_assumed(low: float, high: float) -> Notice:
    return Notice(
        "reward_range_assumed",
        f"No reward range was given, so it is taken to be {low:g} to {high:g}, from the pilot. A "
        "wider range costs more episodes: give the one that you will declare.",
    )
