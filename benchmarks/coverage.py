"""How often the intervals hold the truth, how wide they are, and how often A/A finds a winner."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks.harness import publish, table
from tests.support.coverage import (
    Platform,
    Score,
    amounts,
    conversions,
    equal_arms,
    no_effect,
    noisy_jackpot,
    rare_lapses,
    score,
)
from tests.support.paths import TRUTH


def _with_no_range() -> dict[str, tuple[Platform, list[int]]]:
    named = {f"`{name}`": Platform.named(name) for name in ("rentals", "winback")}
    named["`winback`, lapse rate 0.001"] = rare_lapses()
    named["`subscriber`"] = Platform.named("subscriber")
    return {name: (replace(one, reward_range=None), [300]) for name, one in named.items()} | {
        "A/B, 30% convert": (conversions(0.3), [40, 300]),
        "A/B, 2% convert": (conversions(0.02), [300, 5000]),
        "A/B, 10% convert, 60 strata": (conversions(0.1, strata=60), [1500, 5000]),
        "A/B, normal rewards": (amounts(), [40, 300]),
        "A/B, lognormal rewards": (amounts(skewed=True), [300]),
        "A/B, normal rewards, 24 steps": (amounts(horizon=24), [84]),
    }


def _rows(scores: dict[tuple[str, int], Score]) -> str:
    header = ["Platform", "Episodes a log", "D̂ covered", "V̂ covered", "All D̂ at once", "Width"]
    rows = [
        [name, f"{episodes:,}"]
        + [f"{share:.1%}" for share in (s.difference, s.value, s.simultaneous)]
        + [f"{s.width:.2f}"]
        for (name, episodes), s in scores.items()
    ]
    return table(header, rows)


def measure(quick: bool) -> str:
    replicates, sizes = (10, [300]) if quick else (500, [300, 5000])
    platforms = {f"`{name}`": Platform.named(name) for name in TRUTH}
    platforms["`jackpot`, with noise"] = noisy_jackpot()
    platforms["`winback`, lapse rate 0.001"] = rare_lapses()
    platforms["The same, with no reference log"] = replace(rare_lapses(), reference_log=False)
    placebos = {"No effect, 20 candidates": no_effect()}
    placebos |= {f"No effect, 20 arms that pay {r:.0%}": equal_arms(r) for r in (0.02, 0.8, 0.98)}
    platforms |= placebos
    with ProcessPoolExecutor() as pool:
        scores = {
            (name, episodes): score(platform, episodes, replicates, pool.map)
            for name, platform in platforms.items()
            for episodes in sizes
        }
        assumed = {
            (name, episodes): score(platform, episodes, replicates, pool.map)
            for name, (platform, own_sizes) in _with_no_range().items()
            for episodes in own_sizes
        }
    false_wins = [
        [name, *(f"{scores[name, n].any_better:.1%}" for n in sizes)] for name in placebos
    ]
    return f"""## Coverage of the intervals

Each row is the default estimator on {replicates:,} fresh pairs of a uniform and a reference log,
with the reward range given. Coverage of the 95% intervals is pooled over the policies. Width is the
mean width of D̂'s interval over what the true spread calls for. It is well above 1 where the range
allows a leap that the logs are too small to rule out, which is the price of the small-sample guard.

{_rows(scores)}

With no range given, the guard goes by what the logs have shown. That fails on `subscriber`, where
a small log often holds no member, and so no sign of what one pays. The A/B tests have one log.

{_rows(assumed)}

Where actions have no effect, the share of runs that call some candidate `better`:

{table(["Platform", *(f"{n:,} episodes" for n in sizes)], false_wins)}"""


if __name__ == "__main__":
    publish("coverage", measure)
