"""What an experiment will cost, before it is run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from perp_ope.adaptive.monitor import FALSE_ALARMS
from perp_ope.adaptive.setup import Setup, reward_range_of
from perp_ope.adaptive.strategies.practical.loop import PracticalStrategy
from perp_ope.core.counts import Counts
from perp_ope.data.model_file import ModelSource, reached, read_model
from perp_ope.data.reader import read_logs
from perp_ope.data.sources import Source
from perp_ope.diagnostics.checks import not_markov
from perp_ope.errors import InputError, mention
from perp_ope.limits import Limits
from perp_ope.mdp.policies import NO_RULE
from perp_ope.notices import Notice
from perp_ope.options import documented
from perp_ope.options.experiment import ExperimentOptions
from perp_ope.options.reading import ReadOptions
from perp_ope.planning.complexity import complexity
from perp_ope.planning.forecast import EvenSplit, arm_platform, arms, forecast, logging_policy
from perp_ope.planning.model_checks import check_model
from perp_ope.planning.pilot import platform_of
from perp_ope.policies.rules import compile_rules, policy_frame, read_rules
from perp_ope.results.planning import Plan

_PILOT_ONLY = ("column", "where", "weight", "trials", "missing_rewards", "cut_off")
_NOTABLE = 0.001
"""The traffic through cells without data that is worth a warning."""


@documented("plan")
def plan(
    logs: Source | None = None,
    policies: Source | None = None,
    *,
    model: ModelSource | None = None,
    epsilon: float,
    delta: float = 0.05,
    reference: str | None = None,
    forbidden: Source | None = None,
    stationary: bool = False,
    discount: float = 1.0,
    reward_range: tuple[float, float] | None = None,
    return_range: tuple[float, float] | None = None,
    horizon: int | None = None,
    episode: str | None = None,
    step: str | None = None,
    state: str | Sequence[str] | None = None,
    action: str | None = None,
    reward: str | None = None,
    done: str | None = None,
    bin: Mapping[str, Sequence[float]] | Sequence[str] | None = None,
    column: Mapping[str, str] | str | Sequence[str] | None = None,
    where: str | None = None,
    trials: str | None = None,
    reward_variance: str | None = None,
    cut_off: str | None = None,
    weight: str | None = None,
    missing_rewards: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
    memory_limit: str | None = None,
    limits: Limits = Limits(),
    progress: bool = False,
) -> Plan:
    """Forecast an `Experiment` on the platform that pilot `logs` suggest, or on a `model`."""
    options = ExperimentOptions.of(locals() | {"propensity": ""})
    if policies is None or (logs is None) == (model is None):
        raise InputError("A plan needs the policies, and either pilot logs or a model, not both.")
    rules = read_rules(policies, dialect=options, limits=limits)
    notices, first_step = list[Notice](), None
    if model is not None:
        for name, declared in ReadOptions.declared():
            if name in _PILOT_ONLY and getattr(options, name) != declared.default:
                raise InputError(
                    f"{mention(name)} prepares a pilot log, and a model has none. Leave it out."
                )
        known = read_model(model, limits=limits)
        space, platform, seen = known.space, known.simulator, known.simulator.law()
        if horizon not in (None, seen.shape.horizon):
            raise InputError(
                f"The model's horizon is {seen.shape.horizon}. Leave {mention('horizon')} out."
            )
    elif logs is not None:
        with read_logs(logs, options=options) as read:
            seen, first_step, notices = read.sample.logging, read.first_step, list(read.notices)
            # Candidates may name actions that the pilot never tried.
            stated = compile_rules(
                rules, read.space, seen.shape.horizon, reference=None, limits=limits
            )
        space, silent = stated.space, stated.policies.choice[seen.step, seen.state] == NO_RULE
        if reference is None and silent[:, 1:].any():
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
    setup = Setup.of(
        rules,
        space,
        replace(
            options,
            horizon=seen.shape.horizon,
            reward_range=reward_range_of(seen, options.reward_range),
        ),
        forbidden,
        first_step=first_step,
        occurs=reached(platform, np.ones(platform.shape, dtype=bool)),
        piloted=model is None,
    )
    problem = setup.problem
    if model is not None:
        notices += check_model(setup, platform)
    strategy = PracticalStrategy(problem)
    episodes = forecast(strategy, platform)
    values = platform.values(problem.policies, problem.discount)
    if model is None:
        notices += _pilot_notices(setup, seen, episodes, assumed=reward_range is None)
    return Plan(
        epsilon=problem.epsilon,
        delta=problem.delta,
        episodes=episodes,
        abn_episodes=forecast(EvenSplit(arms(problem)), arm_platform(problem, platform)),
        best=setup.names[int(values.argmax())],
        logging_policy=policy_frame(logging_policy(strategy), space, "logging"),
        complexity=complexity(problem, platform.model(problem.discount)),
        warnings=(*setup.notices, *notices),
    )


def _pilot_notices(setup: Setup, pilot: Counts, episodes: int, *, assumed: bool) -> list[Notice]:
    """What the forecast takes from the pilot that the pilot cannot vouch for."""
    problem, notices = setup.problem, []
    if assumed:
        low, high = problem.reward_range
        notices.append(
            Notice(
                "reward_range_assumed",
                f"No reward range was given, so the plan takes it to be {low:g} to {high:g}, from "
                "the pilot. A wider range costs more episodes: give the one that you will declare.",
            )
        )
    if unlike := not_markov(
        None, setup.space, stationary=problem.stationary, level=FALSE_ALARMS, logs=[pilot]
    ):
        notices.append(unlike)
    informed = PracticalStrategy(problem)
    informed.warm_start(pilot)
    knowledge = informed.knowledge
    empty = knowledge.terms.rows_by_step == 0
    if (unseen := float(knowledge.influence_bounds.flow[empty].sum(axis=0).max())) > _NOTABLE:
        notices.append(
            Notice(
                "unsupported",
                f"A candidate plays what the pilot never tried, {unseen:.2g} times an episode. "
                "The plan takes them to act as the state's other actions do, and may be far off. "
                "Use a pilot that tries every candidate's actions.",
            )
        )
    if not informed.finished:
        closest = problem.epsilon - float(informed.look.gaps.estimate.max())
        tied = episodes * (closest / problem.epsilon) ** 2
        notices.append(
            Notice(
                "uncertain_gaps",
                "The pilot is too small to settle the gaps between the candidates, and the "
                "forecast takes its estimates for the truth. If the leading candidates in fact "
                f"tie, expect on the order of {float(f'{tied:.2g}'):,.0f} episodes.",
            )
        )
    return notices
