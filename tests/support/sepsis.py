"""The best policy of ICU-Sepsis, judged from logs of clinicians who seldom play it.

The model is from Choudhary, Gupta and Thomas (arXiv:2406.05646), and is read from the folder that
PERP_OPE_PUBLIC_DATA names."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import perp_ope

STEPS, LIVING = 20, 713
"""States from `LIVING` on end an episode."""


@dataclass(frozen=True)
class Sepsis:
    moves: np.ndarray
    rewards: np.ndarray
    start: np.ndarray
    expert: np.ndarray

    @classmethod
    def read(cls, folder: Path) -> "Sepsis":
        with np.load(folder / "icu_sepsis" / "dynamics.npz") as stored:
            return cls(*(stored[name] for name in ("tx_mat", "r_mat", "d_0", "expert_policy")))

    def best(self) -> tuple[pd.DataFrame, float]:
        """The optimal policy and its exact value, by dynamic programming."""
        earned = np.einsum("sat,sat->sa", self.moves, self.rewards)[:LIVING]
        value, rules = np.zeros(LIVING), []
        for step in range(STEPS, 0, -1):
            q = earned + self.moves[:LIVING, :, :LIVING] @ value
            value = q.max(axis=1)
            rule = {"step": step, "state": np.arange(LIVING), "action": q.argmax(axis=1)}
            rules.append(pd.DataFrame({"policy": "best", **rule}))
        return pd.concat(rules), float(self.start[:LIVING] @ value)

    def log(self, episodes: int, rng: np.random.Generator) -> pd.DataFrame:
        """The expert at work."""
        episode, steps = np.arange(episodes), []
        state = rng.choice(len(self.start), episodes, p=self.start)
        for step in range(1, STEPS + 1):
            action = _draw(self.expert[state], rng)
            after = _draw(self.moves[state, action], rng)
            row = {"episode": episode, "step": step, "state": state, "action": action}
            row["reward"] = self.rewards[state, action, after]
            steps.append(pd.DataFrame({**row, "propensity": self.expert[state, action]}))
            episode, state = episode[after < LIVING], after[after < LIVING]
        return pd.concat(steps)


def _draw(chances: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    running = chances.cumsum(axis=1)
    return (running <= rng.random((len(running), 1)) * running[:, -1:]).sum(axis=1)


def judge(model: Sepsis, policy: pd.DataFrame, seed: int) -> perp_ope.Evaluation:
    """From 10,000 expert episodes."""
    log = model.log(10_000, np.random.default_rng(seed))
    return perp_ope.evaluate(log, policy, stationary=True, horizon=STEPS, return_range=(0, 1))
