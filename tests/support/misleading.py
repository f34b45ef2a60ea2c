"""Ordinary logs, each of a kind that misleads or that merely resembles one, under any names."""

from functools import partial

import numpy as np
import pandas as pd

from tests.support.alarms import Trial, clean

POLICIES = pd.DataFrame({"policy": ["A", "B"], "action": ["A", "B"]})


def ab_test(rng, treated, reward, extra=None, **options) -> Trial:
    """An A/B test in shuffled rows."""
    columns = {"action": np.where(treated, "B", "A"), "reward": reward * 1, **(extra or {})}
    log = pd.DataFrame(columns).sample(frac=1, random_state=rng, ignore_index=True)
    return Trial(log, None, POLICIES, {"reference": "A"} | options)


def dates(days):
    return (np.datetime64("2026-03-01") + days).astype(str)


def harmless(rng, n) -> dict:
    """Twenty columns that have nothing to do with the actions."""
    seconds = np.sort(rng.integers(14 * 86_400, size=n))
    return {
        "row": np.arange(n),
        "request_id": np.char.mod("%x", rng.integers(2**60, size=n)),
        "user_id": rng.integers(max(n // 3, 2), size=n),
        "order_no": rng.integers(10**9, 2 * 10**9, n),
        "store": np.char.mod("s%d", rng.integers(40, size=n)),
        "date": dates(seconds // 86_400),
        "seen": np.datetime64("2026-03-01T00:00:00") + seconds,
        "birthday": dates(-rng.integers(7000, 25_000, n)),
        "week": seconds // (7 * 86_400),
        "price": rng.choice([4.99, 9.99, 19.99], n),
        "basket": rng.lognormal(3, 1, n).round(2),
        "weight": rng.normal(75, 12, n).round(1).clip(35),
        "age": rng.integers(18, 90, n),
        "visits": rng.geometric(0.05, n),
        "quantity": rng.geometric(0.6, n),
        "country": rng.choice(["US", "DE", "FR", "IS"], n, p=[0.6, 0.25, 0.148, 0.002]),
        "grade": rng.choice(["A", "B", "C"], n),
        "member": rng.random(n) < 0.3,
        "flagged": rng.random(n) < 0.002,
        "coupon": np.where(rng.random(n) < 0.1, "SPRING", ""),
    }


def plain(n, rng, share=0.5, extras=True, **options):
    treated, extra = rng.random(n) < share, harmless(rng, n) if extras else None
    return ab_test(rng, treated, rng.random(n) < 0.1 + 0.02 * treated, extra, **options)


def platform(name, n, rng):
    return clean(name, n, rng).with_both(lambda log: log.assign(**harmless(rng, len(log))))


def consequences(n, rng):
    """Columns that follow from the action or the reward."""
    treated = rng.random(n) < 0.5
    views = rng.geometric(0.03, n)
    clicks = rng.binomial(views, 0.1)
    extra = {
        "variant_name": np.where(treated, "new", "old"),
        "shown": np.where(treated, 9, 12) * rng.choice([1, 2], n),
        "opened": treated & (rng.random(n) < 0.4),
        "mail": np.where(treated, rng.choice(["read", "none"], n), "none"),
        "discount": treated * rng.integers(1, 50, n),
        "views": views,
        "clicked": np.where(clicks > 0, 1, 2),
        "last_seen": dates(rng.integers(10, size=n) + 2 * treated),
        "weight": (rng.normal(75, 10, n) + clicks).round(1),
    }
    return ab_test(rng, treated, clicks, extra)


def by_state(n, rng):
    """Each user's state sets the odds, and the states' mix changes with the day."""
    user = rng.integers(n // 4, size=n)
    keen = user % 2
    day = rng.integers(5, size=n) + 3 * keen
    treated = rng.random(n) < np.where(keen, 0.99, 0.05)
    extra = {"state": keen, "user_id": user, "date": dates(day)}
    return ab_test(rng, treated, rng.random(n) < 0.1 + 0.1 * keen, extra)


def by_device(n, rng, each=1, **options):
    """Randomised by user. A state is known beforehand, and at one value nobody buys."""
    user = rng.integers(n // each, size=n) if each > 1 else np.arange(n)
    device, treated = rng.choice(4, n, p=[0.6, 0.25, 0.14, 0.01])[user], rng.random(n) < 0.5
    reward = (rng.random(n) < 0.1 + 0.05 * treated[user]) & (device != 1)
    return ab_test(rng, treated[user], reward, {"state": device, "x2": user}, **options)


def mediated(n, rng, unaided=0.0, **options):
    """B brings more users to the shop, and the state says who came. Some may buy elsewhere."""
    treated = rng.random(n) < 0.5
    came = rng.random(n) < 0.2 + 0.15 * treated
    reward = rng.random(n) < np.where(came, 0.5, unaided)
    return ab_test(rng, treated, reward, {"x1": came}, state="x1", **options)


def lost_rows(n, rng, share=0.5, loss=0.1, **options):
    treated, reward = rng.random(n) < share, rng.random(n) < 0.2
    kept = ~(treated & ~reward & (rng.random(n) < loss / 0.8))
    return ab_test(rng, treated[kept], reward[kept], **options)


def sessions(n, rng, name="x1", each=5, share=0.5, loyal=1.0, **options):
    """Randomised by user. Under B, users may come back more."""
    users = n // each
    treated = rng.random(users) < share
    user = np.repeat(np.arange(users), rng.geometric(1 / (each * np.where(treated, loyal, 1))))
    reward = rng.random(len(user)) < rng.beta(1, 4, users)[user]
    extra = {name: user, "day": dates(rng.integers(14, size=users)[user])}
    return ab_test(rng, treated[user], reward, extra, **options)


def ramp(n, rng, name="x1", shares=(0.1, 0.5), **options):
    day = rng.integers(len(shares), size=n)
    treated = rng.random(n) < np.array(shares)[day]
    return ab_test(
        rng, treated, rng.random(n) < 0.05 + 0.1 * (day > 0), {name: dates(day)}, **options
    )


def gated(n, rng, name="x1", cells=("A", "A|B"), **options):
    is_open = rng.random(n) < 0.3
    treated, extra = is_open & (rng.random(n) < 0.5), {name: np.array(cells)[is_open * 1]}
    return ab_test(rng, treated, rng.random(n) < 0.1 + 0.2 * is_open, extra, **options)


def totals(n, rng, name="x1", days=14, share=0.8, **options):
    later = rng.binomial(n, share, days)
    trials, treated = np.append(n - later, later), np.arange(2 * days) >= days
    extra = {"x0": dates(np.arange(2 * days) % days), name: trials}
    return ab_test(rng, treated, rng.binomial(trials, 0.05), extra, **options)


def sampled(n, rng, name="x1", rate=0.1, stated=lambda kept: 1 / kept, **options):
    """B pays more, so the rows that were kept hold more of B than its propensity says."""
    treated = rng.random(4 * n) < 0.5
    reward = rng.random(4 * n) < 0.05 + 0.05 * treated
    chance = np.where(reward, 1, rate)
    kept = rng.random(4 * n) < chance
    extra = {name: stated(chance[kept]), "propensity": 0.5}
    return ab_test(rng, treated[kept], reward[kept], extra, **options)


def pending(n, rng, name="done", **options):
    treated, done = rng.random(n) < 0.5, rng.random(n) < 0.4
    reward = rng.random(n) < np.where(done | treated, 0.2, 0.05)
    return ab_test(rng, treated, reward, {name: done}, **options)


def stepping(rng, lengths, marks=None, **options):
    """Episodes of these lengths. `marks` are true on last rows only."""
    episode = np.repeat(np.arange(len(lengths)), lengths)
    step = np.arange(len(episode)) - np.repeat(np.cumsum(lengths) - lengths, lengths) + 1
    extra = {"episode": episode, "step": step}
    extra |= {n: mark[episode] & (step == lengths[episode]) for n, mark in (marks or {}).items()}
    return ab_test(rng, *(rng.random((2, len(step))) < 0.5), extra, **options)


def terminated(n, rng, name="x1", **options):
    life, watched = rng.geometric(0.3, n), rng.geometric(0.15, n).clip(max=7)
    return stepping(rng, np.minimum(life, watched), {name: life <= watched}, **options)


def end_of_study(n, rng, shortest=10, **options):
    return stepping(rng, rng.integers(shortest, 13, n // 10), **options)


def contract(n, rng):
    """No one can leave in the first three steps."""
    return stepping(rng, (2 + rng.geometric(0.3, n // 4)).clip(max=12))


def treatment_chance(n, rng, users=9, chance=0.4, logged="treatment", each_user=False):
    user = rng.integers(users, size=n)
    treated = (rng.random(users) < chance)[user] if each_user else rng.random(n) < chance
    stated = chance if logged == "treatment" else np.where(treated, chance, 1 - chance)
    extra = {"user": user, "propensity": stated}
    return ab_test(rng, treated, rng.random(n) < 0.2, extra, cluster="user")


def unrecorded(n, rng):
    """Rewards are missing for most users of one log, and for few of the other."""

    def blank(log, share):
        episode = pd.factorize(log["episode"])[0]
        return log.assign(reward=log["reward"].mask((rng.random(n) < share)[episode]))

    trial = clean("rentals", n, rng, stationary=True, missing_rewards="skip")
    logs = blank(trial.logs, 0.1), blank(trial.reference_logs, 0.9)
    return Trial(*logs, trial.policies, trial.options)


def thinned(n, rng):
    """One log keeps a fifth of the episodes that earned little."""
    trial = clean("rentals", n, rng, weight="w")
    earned = trial.logs.groupby("episode")["reward"].transform("sum")
    weight = np.where(earned < earned.median(), 5, 1)
    kept = rng.random(n)[pd.factorize(trial.logs["episode"])[0]] < 1 / weight
    logs = trial.logs.assign(w=weight)[kept], trial.reference_logs.assign(w=1)
    return Trial(*logs, trial.policies, trial.options)


CLEAN = {
    "An A/B test with 20 harmless columns": plain,
    "The same, split 90/10": partial(plain, share=0.1),
    "The same, with that split stated": partial(plain, share=0.1, split="A=0.9,B=0.1"),
    "Split 55/45, not stated": partial(plain, share=0.45, extras=False),
    "`rentals` with 20 harmless columns": partial(platform, "rentals"),
    "Columns that follow from the action or the reward": consequences,
    "Odds that depend on the state": by_state,
    "A state at which nobody buys": by_device,
    "The same, with the split stated": partial(by_device, split="even"),
    "The same, by user, with `cluster`": partial(by_device, each=20, cluster="x2", split="even"),
    "By user, with `cluster`; B's users return more": partial(
        sessions, loyal=1.3, cluster="x1", split="even"
    ),
    "Endings that begin at step 3 and thin out": contract,
    "Six markets, each with one action and a true propensity": partial(
        treatment_chance, users=6, logged="taken", each_user=True
    ),
    "Nine users with true propensities": partial(treatment_chance, logged="taken"),
    "Daily totals, with `trials`": partial(totals, trials="x1", split="A=0.2,B=0.8"),
    "Sampled by outcome, with `weight`": partial(sampled, weight="x1", split="even"),
    "`rentals`, one log sampled by outcome, with `weight`": thinned,
    "`rentals`, one log 90% blank, with `missing_rewards`": unrecorded,
}
"""Logs with no fault."""
MISLEADING = {
    "B loses 10% of its rows": ("split_mismatch", lost_rows),
    "B loses 15% of a stated 10%": (
        "split_mismatch",
        partial(lost_rows, share=0.1, loss=0.15, split="A=0.9,B=0.1"),
    ),
    "A state that the action moves and every sale needs": ("state_after_action", mediated),
    "A state that the action moves, with the split stated": (
        "state_after_action",
        partial(mediated, unaided=0.1, split="even"),
    ),
    "Five sessions a user": ("repeated_units", sessions),
    "Two sessions a user, split 90/10": ("repeated_units", partial(sessions, each=2, share=0.1)),
    "B goes from 10% to 50%": ("allocation_shifts", ramp),
    "B goes from 45% to 50% after a week": (
        "allocation_shifts",
        partial(ramp, shares=[0.45] * 7 + [0.5] * 7),
    ),
    "A list of the open actions": ("action_unavailable", gated),
    "A flag for where B was open": ("action_unavailable", partial(gated, cells=(False, True))),
    "Daily totals": ("rows_unweighted", totals),
    "A tenth of the rows with no reward": ("rows_unweighted", sampled),
    "Outcomes that are still to come": ("cut_off", pending),
    "A flag for the true endings": ("cut_off", terminated),
    "The end of a study": ("cut_off", end_of_study),
    "The probability of treatment, in nine clusters": ("propensity_mismatch", treatment_chance),
}
"""Each kind, with its telling column called `x1`, and the warning that it should draw."""
ELUSIVE = {
    "A state that the action moves, and no split is stated": (
        "state_after_action",
        partial(mediated, unaided=0.1),
    ),
    "The probability of treatment, in three clusters": (
        "propensity_mismatch",
        partial(treatment_chance, users=3),
    ),
    "B loses 25% of its rows, and no split is stated": (
        "split_mismatch",
        partial(lost_rows, loss=0.25),
    ),
    "Outcomes that are still to come, in a flag called `x1`": (
        "cut_off",
        partial(pending, name="x1"),
    ),
}
"""Faults that a log alone can hardly tell from a design."""
