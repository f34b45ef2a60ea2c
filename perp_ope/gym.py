"""A gymnasium environment with discrete observations and actions, as an experiment's platform."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from gymnasium.spaces import Discrete, MultiDiscrete, Tuple
from gymnasium.wrappers import TimeLimit

from perp_ope.adaptive.setup import space_of
from perp_ope.data.sources import Source
from perp_ope.errors import InputError, LimitError
from perp_ope.limits import Limits
from perp_ope.policies.rules import compile_rules, read_rules
from perp_ope.validation import whole

__all__ = ["GymPlatform"]


class GymPlatform:
    """Plays policies in `env`. Give `states`, `actions` and `horizon` to the `Experiment`.

    A `Discrete` observation is the column `state`. The parts of a `MultiDiscrete`, or of a `Tuple`
    of `Discrete`, are the columns `state_0`, `state_1` and so on. The horizon defaults to the
    environment's time limit, and an episode that it truncates earlier counts as cut off.
    """

    def __init__(
        self, env: gymnasium.Env[Any, Any], *, horizon: int | None = None, seed: int | None = None
    ) -> None:
        limit = min(_time_limits(env), default=None)
        if horizon is None and limit is None:
            raise InputError("The environment has no time limit. Give a horizon.")
        self.horizon = whole("horizon", limit if horizon is None else horizon)
        if limit is not None and self.horizon > limit:
            raise InputError(
                f"The horizon is {self.horizon}, but the environment stops after {limit} steps. "
                "Lower the horizon, or raise its max_episode_steps."
            )
        if not isinstance(env.action_space, Discrete):
            raise InputError(f"The actions are {env.action_space}. They must be Discrete.")
        parts, single = _parts(env.observation_space), isinstance(env.observation_space, Discrete)
        if (size := math.prod(map(len, parts))) > Limits().states:
            raise LimitError(
                f"The environment has {size:,} observations, and the limit is {Limits().states:,}. "
                "Wrap it so that they are fewer."
            )
        self._columns = ["state"] if single else [f"state_{i}" for i in range(len(parts))]
        observations = list(product(*parts))
        self.actions = list(_parts(env.action_space)[0])
        self.states: list[object] = [
            seen[0] if single else dict(zip(self._columns, seen, strict=True))
            for seen in observations
        ]
        self._space = space_of(self.states, self.actions)
        self._codes = {tuple(map(int, row)): code for code, row in enumerate(self._space.states)}
        self._env, self._rng = env, np.random.default_rng(seed)
        env.reset(seed=int(self._rng.integers(2**31)))

    def run(self, policy: Source, episodes: int) -> pd.DataFrame:
        """Play a request's policy, or the first of a table of rules, and return the log."""
        if isinstance(policy, pd.DataFrame) and "policy" not in policy:
            policy = policy.assign(policy="request")
        rules = read_rules(policy)
        compiled = compile_rules(rules, self._space, self.horizon, reference=rules.names[0])
        if unknown := compiled.space.actions[len(self.actions) :]:
            raise InputError(f"There is no action {unknown[0]!r}. Use one of {self.actions}.")
        running = compiled.policies.dense(0).cumsum(axis=2)
        actions, rows = [int(action) for action in self._space.actions], []
        for episode in range(1, whole("episodes", episodes) + 1):
            observation, _ = self._env.reset()
            for step in range(1, self.horizon + 1):
                seen = tuple(map(int, np.atleast_1d(observation)))
                if seen not in self._codes:
                    raise InputError(
                        f"The environment gave the observation {observation!r}, which is not in "
                        f"its {self._env.observation_space}. Correct its observation_space."
                    )
                chances = running[step - 1, self._codes[seen]]
                action = actions[chances.searchsorted(self._rng.random() * chances[-1], "right")]
                observation, reward, ended, truncated, _ = self._env.step(action)
                done = bool(ended) or step == self.horizon
                rows.append((episode, step, *seen, action, float(reward), done))
                if ended or truncated:
                    break
        columns = ["episode", "step", *self._columns, "action", "reward", "done"]
        return pd.DataFrame(rows, columns=columns)


def _time_limits(env: gymnasium.Env[Any, Any]) -> Iterator[int]:
    """Those of all the wrappers. A spec shows only the outermost, and needs a registered env."""
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, TimeLimit):
            yield env._max_episode_steps
        env = env.env


def _parts(space: gymnasium.Space[Any]) -> list[range]:
    """The values that each part of an observation can have."""
    if isinstance(space, Discrete):
        return [range(int(space.start), int(space.start) + int(space.n))]
    if isinstance(space, MultiDiscrete) and space.nvec.ndim == 1:
        sizes = zip(space.start.tolist(), space.nvec.tolist(), strict=True)
        return [range(first, first + n) for first, n in sizes]
    if isinstance(space, Tuple) and all(isinstance(part, Discrete) for part in space):
        return [_parts(part)[0] for part in space]
    raise InputError(
        f"The observations are {space}. They must be Discrete, MultiDiscrete or a Tuple of "
        "Discrete: wrap the environment so that they are."
    )
