"""A simulated rentals platform that finds its best pricing policy through the service.

    perp-ope serve &
    python examples/rentals_platform.py

It creates an experiment and works on it. To add a worker, run it again with `--experiment ID`.
A real platform replaces `Platform.play` and keeps the rest.
"""

import argparse
import json
import random
from collections import defaultdict
from pathlib import Path
from typing import Any

from perp_service import Client, work

MODELS = Path(__file__).resolve().parent.parent / "datasets" / "models"
Rows = list[dict[str, Any]]


class Platform:
    """Rooms to let over eight days, at a discount, the list price or a premium."""

    def __init__(self, seed: int | None = None) -> None:
        self._model = json.loads((MODELS / "rentals.json").read_text())
        self._random = random.Random(seed)
        self._outcomes = _group(self._model["outcomes"], "state", "action")

    def describe(self) -> dict[str, Any]:
        """What an experiment has to be told about the platform."""
        return {
            "states": sorted({state for state, _ in self._outcomes}),
            "actions": sorted({action for _, action in self._outcomes}),
            "horizon": self._model["horizon"],
            "reward_range": (0, 1),
        }

    def play(self, policy: Rows, episodes: int) -> Rows:
        """Run that many episodes, drawing each action from the policy, and log every decision."""
        choices = _group(policy, "step", "state")
        starts = [{"state": state, "probability": p} for state, p in self._model["start"].items()]
        log = []
        for episode in range(episodes):
            state = self._draw(starts)["state"]
            for step in range(1, self._model["horizon"] + 1):
                action = self._draw(choices[step, state])["action"]
                outcome = self._draw(self._outcomes[state, action])
                decision = {"episode": episode, "step": step, "state": state, "action": action}
                log.append(decision | {"reward": outcome["reward"]})
                state = outcome["next_state"]
                if state is None:
                    break
        return log

    def _draw(self, rows: Rows) -> dict[str, Any]:
        return self._random.choices(rows, [row["probability"] for row in rows])[0]


def _group(rows: Rows, *columns: str) -> dict[tuple[Any, ...], Rows]:
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(row[column] for column in columns)].append(row)
    return dict(groups)


def main() -> None:
    parser = argparse.ArgumentParser(description="Work on the rentals experiment until it is over.")
    parser.add_argument("--url", default="http://127.0.0.1:8000", help="the service")
    parser.add_argument("--experiment", help="join this experiment, instead of creating one")
    parser.add_argument("--seed", type=int, help="for a run that can be repeated")
    options = parser.parse_args()

    platform = Platform(options.seed)
    with Client(options.url) as client:
        experiment = options.experiment or client.create_experiment(
            MODELS / "rentals.policies.csv", name="Rentals", epsilon=0.01, **platform.describe()
        )
        print(f"Follow it at {options.url}/experiments/{experiment}", flush=True)
        result = work(client, experiment, platform.play, max_episodes=1000)
    print(f"{result['status']}: {result['best']}, after {result['episodes']:,} episodes")


if __name__ == "__main__":
    main()
