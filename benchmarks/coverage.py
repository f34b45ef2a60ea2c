"""How often the intervals hold the truth, how wide they are, and how often A/A finds a winner."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

from benchmarks.harness import publish, table
from tests.support.coverage import Platform, equal_arms, no_effect, rare_lapses, score
from tests.support.paths import TRUTH


def measure(quick: bool) -> str:
    replicates, sizes = (10, [300]) if quick else (1000, [300, 5000])
    platforms = {f"`{name}`": Platform.named(name) for name in TRUTH}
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
    rows = [
        [name, f"{episodes:,}"]
        + [f"{share:.1%}" for share in (s.difference, s.value, s.simultaneous)]
        + [f"{s.width:.2f}"]
        for (name, episodes), s in scores.items()
    ]
    false_wins = [
        [name, *(f"{scores[name, n].any_better:.1%}" for n in sizes)] for name in placebos
    ]
    header = ["Platform", "Episodes a log", "D̂ covered", "V̂ covered", "All D̂ at once", "Width"]
    return f"""## Coverage of the intervals

Each row is {replicates:,} calls of `evaluate`, on a fresh uniform log and a fresh reference log,
with the reward range given. Coverage of the 95% intervals is pooled over the
policies. Width is the mean width of D̂'s interval over what the true spread calls for. It is well
above 1 where rewards are rare or cells are thin, which is the price of the small-sample guard.

{table(header, rows)}

Where actions have no effect, the share of runs that call some candidate `better`:

{table(["Platform", *(f"{n:,} episodes" for n in sizes)], false_wins)}"""


if __name__ == "__main__":
    publish("coverage", measure)
