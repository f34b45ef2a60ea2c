"""The platform that a plan or a rehearsal runs on: a model, or what pilot logs suggest."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import numpy as np

from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.core.arrays import Floats
from perp_ope.core.counts import Counts
from perp_ope.data.model_file import ModelFile, ModelSource, read_model
from perp_ope.data.reader import Logs, read_logs
from perp_ope.data.sources import Source
from perp_ope.diagnostics.checks import check_sample
from perp_ope.errors import InputError, mention
from perp_ope.evaluation.notices import assumptions
from perp_ope.mdp.policies import NO_RULE
from perp_ope.notices import Notice, is_severe
from perp_ope.options import options_of
from perp_ope.options.evaluation import EvaluationOptions
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.planning.model_checks import check_model
from perp_ope.planning.pilot import platform_of
from perp_ope.planning.seasons import Drift, thinned
from perp_ope.policies.rules import Rules, compile_rules, read_rules

_PILOT_ONLY = ("column", "where", "weight", "trials", "missing_rewards", "cut_off", "propensity")
_NOTABLE = 0.001
"""The traffic through cells without data that is worth a warning."""
_AGAINST_PRACTICAL = ("not_markov", "logs_disagree", "carryover")


@dataclass(frozen=True, eq=False)
class Scenario:
    """A platform whose truth is known, and the experiment to run on it."""

    known: ModelFile
    setup: Setup
    drift: Drift | None
    pilot: Counts | None
    notices: tuple[Notice, ...]

    @classmethod
    def of(
        cls,
        logs: Source | None,
        model: ModelSource | None,
        policies: Source | None,
        forbidden: Source | None,
        options: ExperimentOptions,
        refused: Sequence[str] = (),
    ) -> "Scenario":
        """Read and check all the input. More options that read a log may be `refused` with none."""
        if (logs is None) == (model is None):
            raise InputError(
                f"There is nothing to work from. Give either pilot logs or a {mention('model')}."
                if model is None
                else f"Give either pilot logs or a {mention('model')}, not both."
            )
        if policies is None:
            raise InputError(f"There are no candidates. Give their rules as {mention('policies')}.")
        rules = read_rules(policies, dialect=options, limits=options.limits)
        pilot, first_step, notices = None, None, list[Notice]()
        if model is not None:
            known = _model(model, options, refused)
        elif logs is not None:
            with ExitStack() as stack:
                known, pilot, notices = _piloted(
                    read := _read(logs, options, stack), rules, options
                )
                first_step = read.first_step
        drift = Drift.of(options.season) if options.season else None
        lowest = thinned(known, drift.mean) if drift else known
        seen = lowest.latent.law() if pilot is None else pilot
        if drift:  # A reward that is not kept is 0.
            least, most = seen.reward_min.clip(max=0.0), seen.reward_max.clip(min=0.0)
            seen = replace(seen, reward_min=least, reward_max=most)
        rewards = reward_range_of(seen, options.reward_range)
        setup = Setup.of(
            rules,
            known.space,
            replace(options, horizon=known.shape.horizon, reward_range=rewards),
            forbidden,
            first_step=first_step,
            occurs=known.reached(np.ones(known.shape, dtype=bool)),
            piloted=pilot is not None,
        )
        if pilot is None:
            notices += [*check_model(setup, lowest), *_hidden(known)]
        elif options.reward_range is None:
            notices.append(_range_assumed(*rewards))
        return cls(known, setup, drift, pilot, (*notices, *_drifting(drift)))

    @property
    def values(self) -> Floats:
        """Each candidate's exact value, in a season's long run: [P]."""
        problem = self.setup.problem
        values = self.known.values(problem.policies, problem.discount)
        return values * self.drift.mean if self.drift else values

    def suits(self, method: str) -> bool:
        """Whether nothing is known against what a method assumes."""
        broken = any(notice.code in _AGAINST_PRACTICAL for notice in self.notices)
        return method in ("robust", "abn") or not broken

    def warnings(self, episodes: int) -> tuple[Notice, ...]:
        """For an experiment of about that size, the severe ones first."""
        found = [*self.setup.notices, *self.notices]
        if self.pilot is not None:
            found += _unsettled(self.setup, self.pilot, episodes)
        return tuple(sorted(found, key=lambda notice: not is_severe(notice)))


def _model(source: ModelSource, options: ExperimentOptions, refused: Sequence[str]) -> ModelFile:
    for name in (*_PILOT_ONLY, *refused):
        if getattr(options, name) != options_of("plan")[name].default:
            raise InputError(
                f"{mention(name)} prepares a pilot log, and a model has none. Leave it out."
            )
    known = read_model(source, limits=options.limits)
    if options.horizon not in (None, known.shape.horizon):
        raise InputError(
            f"The model's horizon is {known.shape.horizon}. Leave {mention('horizon')} out."
        )
    return known


def _read(logs: Source, options: ExperimentOptions, stack: ExitStack) -> Logs:
    """Only the checks use propensities, so a column of them that nobody named may be unusable."""
    try:
        return stack.enter_context(read_logs(logs, options=options))
    except InputError as error:
        if options.propensity is None and "propensit" in str(error):
            with suppress(InputError):
                return stack.enter_context(read_logs(logs, options=replace(options, propensity="")))
        raise


def _piloted(
    read: Logs, rules: Rules, options: ExperimentOptions
) -> tuple[ModelFile, Counts, list[Notice]]:
    seen = read.sample.logging
    notices = check_sample(
        read.sample,
        read.space,
        reference=None,
        stationary=options.stationary,
        options=EvaluationOptions.of(vars(options)),
        recorded=read.recorded,
        noticed=read.notices,
    )
    notices += [*read.notices, *(n for n in assumptions(read.sample, None) if n.code == "cut_off")]
    # Candidates may name actions that the pilot never tried.
    stated = compile_rules(
        rules, read.space, seen.shape.horizon, reference=None, limits=options.limits
    )
    space, silent = stated.space, stated.policies.choice[seen.step, seen.state] == NO_RULE
    if options.reference is None and silent[:, 1:].any():
        notices.append(
            Notice(
                "fall_back",
                f"No reference was named, so where a policy has no rule it follows the first, "
                f"{rules.names[0]!r}. An evaluation would follow the log. Name one with "
                f"{mention('reference')} to have both alike.",
            )
        )
    seen = Counts.of(seen.shape._replace(actions=len(space.actions)), *seen.columns().values())
    platform = platform_of(seen, stationary=options.stationary)
    return ModelFile(space, platform, np.arange(len(space.states)), ()), seen, notices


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


def _unsettled(setup: Setup, pilot: Counts, episodes: int) -> Iterator[Notice]:
    """What is taken from the pilot that the pilot cannot vouch for."""
    problem, informed = setup.problem, PracticalStrategy(setup.problem)
    informed.warm_start(pilot)
    knowledge = informed.knowledge
    empty = knowledge.terms.rows_by_step == 0
    if (unseen := float(knowledge.influence_bounds.flow[empty].sum(axis=0).max())) > _NOTABLE:
        yield Notice(
            "unsupported",
            f"A candidate plays what the pilot never tried, {unseen:.2g} times an episode. "
            "They are taken to act as the state's other actions do, which may be far off. "
            "Use a pilot that tries every candidate's actions.",
        )
    if not informed.finished:
        closest = problem.epsilon - float(informed.look.gaps.estimate.max())
        tied = episodes * (closest / problem.epsilon) ** 2
        yield Notice(
            "uncertain_gaps",
            "The pilot is too small to settle the gaps between the candidates, and its "
            "estimates are taken for the truth. If the leading candidates in fact "
            f"tie, expect on the order of {float(f'{tied:.2g}'):,.0f} episodes.",
        )
