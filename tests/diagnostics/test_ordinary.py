"""Ordinary logs that mislead: each draws its warning, which names a cure that silences it."""

import ast
import json
import re
import shlex
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest

import perp_ope
from perp_ope.notices import is_severe
from perp_ope.tuning import TUNING
from tests.support import misleading
from tests.support.alarms import raised
from tests.support.misleading import CLEAN, MISLEADING, ab_test, dates
from tests.support.paths import ROOT

FOLDER = ROOT / "tests" / "fixtures" / "ordinary"
CASES = json.loads((FOLDER / "expected.json").read_text(encoding="utf-8"))


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def keywords(flags):
    words = [*shlex.split(flags), "--"]
    return {
        flag[2:].replace("-", "_"): value.startswith("--") or value
        for flag, value in pairwise(words)
        if flag.startswith("--")
    }


def only(found, code):
    (notice,) = [notice for notice in found.warnings if notice.code == code]
    return notice


def cure_in(notice):
    """The options that a message spells out, up to the end of the first sentence that has any."""
    sentence = next(s for s in re.split(r"(?<=\.) (?=[A-Z])", notice.message) if "`" in s)
    return {name: ast.literal_eval(v) for name, v in re.findall(r"`(\w+)=(.*?)`", sentence)}


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "warning" in case])
def test_each_case_draws_its_warning_in_any_order_and_under_other_names(name):
    case = CASES[name]
    options, cure = keywords(case["command"]), keywords(case.get("cure", ""))
    log = pd.read_csv(FOLDER / f"{name}.csv.gz").sample(frac=1, random_state=0)
    options["policies"] = FOLDER / options["policies"]
    renamed = {c: "x1" for option, c in cure.items() if option not in ("where", "cut_off")}
    log, cure = log.rename(columns=renamed), {k: renamed.get(v, v) for k, v in cure.items()}
    if "minimize" in cure:
        cure = {"minimize": True}
    found = perp_ope.evaluate(log, **options)
    notice = only(found, case["warning"])
    assert is_severe(notice) and "Adopt" not in str(found)
    if cure:
        assert cure_in(notice) == cure
        assert raised(perp_ope.evaluate(log, **options | cure)) == []


@pytest.mark.parametrize("name", MISLEADING)
def test_each_kind_is_found_among_harmless_columns(name, rng):
    code, make = MISLEADING[name]
    trial = make(40_000 if "45%" in name or "loses" in name else 2000, rng)
    if len(trial.logs) < 10_000:
        trial = replace(trial, logs=trial.logs.assign(**misleading.harmless(rng, len(trial.logs))))
    assert code in raised(trial.evaluate(cross_checks=False))


@pytest.mark.parametrize("name", CLEAN)
def test_clean_logs_draw_no_alarm(name, rng):
    assert raised(CLEAN[name](2000, rng).evaluate(cross_checks=False)) == []


@pytest.mark.parametrize(
    ("code", "make"),
    [
        ("action_unavailable", partial(misleading.gated, cells=('["A"]', '["A", "B"]'))),
        ("action_unavailable", partial(misleading.gated, cells=("no", "yes"), name="may get it")),
        ("action_unavailable", partial(misleading.gated, cells=("Côte d'Ivoire", "US"))),
        ("action_unavailable", partial(misleading.gated, cells=(1, 0), name="excluded")),
        ("rows_unweighted", partial(misleading.sampled, stated=lambda kept: kept)),
        ("rows_unweighted", partial(misleading.sampled, rate=0.5, name="weight")),
        ("rows_unweighted", partial(misleading.totals, days=1, name="Visitors")),
        ("rows_unweighted", partial(misleading.totals, share=0.5)),
        ("allocation_shifts", partial(misleading.ramp, shares=[0.01, 0.05, 0.2, 0.5, 0.5])),
        ("cut_off", partial(misleading.pending, name="window_closed")),
        ("cut_off", partial(misleading.end_of_study, shortest=4)),
        ("split_mismatch", partial(misleading.lost_rows, loss=0.1)),
    ],
)
def test_the_cure_can_be_given_as_the_message_spells_it(code, make, rng):
    trial = make(20_000 if code == "split_mismatch" else 3000, rng)
    cure = cure_in(only(trial.evaluate(cross_checks=False), code))
    assert cure and raised(trial.evaluate(cross_checks=False, **cure)) == []


def test_a_launch_is_a_shift_and_alternating_days_are_units(rng):
    for shares, code in ([0] * 7 + [1] * 7, "allocation_shifts"), ([0, 1] * 7, "repeated_units"):
        assert raised(misleading.ramp(2000, rng, shares=shares).evaluate()) == [code]


def test_a_ramp_is_no_fault_once_propensities_undo_it(rng):
    trial = misleading.ramp(3000, rng)
    chance = np.where(trial.logs["x1"] == "2026-03-01", 0.1, 0.5)
    trial.logs["propensity"] = np.where(trial.logs["action"] == "B", chance, 1 - chance)
    assert "allocation_shifts" in raised(trial.evaluate())
    assert raised(trial.evaluate(estimator="dr")) == []


def test_reporting_by_day_does_not_hide_a_ramp(rng):
    assert "allocation_shifts" in raised(misleading.ramp(1000, rng).evaluate(segment="x1"))


def test_a_ramp_is_seen_in_totals_and_in_clusters(rng):
    trial = misleading.totals(5000, rng, trials="x1")
    trial.logs.loc[(trial.logs["x0"] < "2026-03-04") & (trial.logs["action"] == "A"), "x1"] *= 2
    assert raised(trial.evaluate()) == ["allocation_shifts"]
    trial = misleading.ramp(3000, rng, cluster="user")
    trial.logs["user"] = rng.integers(30, size=3000)
    assert raised(trial.evaluate()) == ["allocation_shifts"]


@pytest.mark.parametrize("order", [["action", "date"], ["user_id"], ["date"]])
def test_a_large_sorted_file_is_judged_as_a_small_one(order, rng, tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "excerpt_rows", 2000)
    monkeypatch.setattr(TUNING, "block_bytes", 10_000)
    for make, codes in (misleading.plain, []), (misleading.sessions, ["repeated_units"]):
        trial = make(20_000, rng)
        log = trial.logs.rename(columns={"x1": "user_id", "day": "date"})
        log = log[["action", "reward", "user_id", "date"]].sort_values(order)
        log.to_csv(tmp_path / "log.csv", index=False)
        assert raised(replace(trial, logs=tmp_path / "log.csv").evaluate()) == codes


def test_episodes_are_drawn_whole_from_a_large_shuffled_log(rng, monkeypatch):
    monkeypatch.setattr(TUNING, "excerpt_rows", 1000)
    monkeypatch.setattr(TUNING, "block_rows", 500)
    assert raised(misleading.terminated(5000, rng).evaluate()) == ["cut_off"]
    life = rng.geometric(0.3, 5000)
    assert raised(misleading.stepping(rng, life.clip(max=7), {"x1": life <= 7}).evaluate()) == []


def test_a_column_that_cannot_be_read_hides_no_other(rng):
    trial = misleading.ramp(1000, rng)
    trial.logs["details"] = [{"a": 1}] * 1000
    assert raised(trial.evaluate()) == ["allocation_shifts"]


def test_no_unused_column_changes_a_figure_or_stops_an_evaluation(rng):
    names = [
        "weight",
        "n",
        "visitors",
        "date",
        "week",
        "user_id",
        "eligible",
        "terminated",
        "matured",
        "available",
        "x",
    ]
    cells = [
        ["", "A", "A|B", "[", "[]", "{}", '[["A"]]'],
        [0, 1],
        [None],
        [1.0, 12.5, np.nan],
        [0.0, -1.0, np.inf, 1e300],
        ["2026-03-01", "2026-03-09", None],
        ["03/04/2026", "13/04/2026 10:00", "0000-00-00"],
        [10**18, 5, 20260301],
        [1000, 2000],
        [0],
    ]
    for run in range(12):
        lengths = rng.integers(1, 1 + rng.choice([1, 4]), rng.choice([1, 2, 3, 60]))
        trial = misleading.stepping(rng, lengths)
        trial.logs["reward"] *= rng.integers(1, 30, len(trial.logs)) if run % 2 else 1
        extra = {
            name: rng.choice(np.array(cells[rng.integers(len(cells))], object), len(trial.logs))
            for name in names
        }
        wide = replace(trial, logs=trial.logs.assign(**extra))
        assert (
            wide.evaluate(cross_checks=False).policies
            == trial.evaluate(cross_checks=False).policies
        )


def test_the_split_is_an_exact_binomial_test(rng):
    trial = ab_test(rng, np.arange(1000) < 65, rng.random(1000) < 0.2, split="A=0.9,B=0.1")
    expected = 2 * binomtest(65, 1000, 0.1, alternative="less").pvalue
    assert f"p = {expected:.1g}" in only(trial.evaluate(), "split_mismatch").message
    assert raised(trial.evaluate(split={"A": 93, "B": 7})) == []
    with pytest.raises(perp_ope.InputError, match=r"split names 'C'.*\['A', 'B'\]"):
        trial.evaluate(split="A=0.9,C=0.1")


def test_the_split_counts_what_was_drawn(rng):
    """Rows where actions are drawn afresh, and episodes where B only makes them longer."""
    trial = misleading.stepping(rng, np.full(30, 40), split="even")
    trial.logs["action"] = np.where(rng.random(1200) < 0.58, "B", "A")
    assert "1,200 rows" in only(trial.evaluate(), "split_mismatch").message
    trial = misleading.stepping(rng, np.tile([1, 3], 500), split="even", done="")
    trial.logs["action"] = np.where(trial.logs["episode"] % 2, "B", "A")
    assert "split_mismatch" not in raised(trial.evaluate())


@pytest.mark.parametrize("options", [{}, {"cluster": "user"}, {"feature": "age"}])
def test_a_state_that_the_action_moved_is_severe_only_against_a_stated_split(options, rng):
    trial = misleading.mediated(4000, rng)
    extra = {"user": np.arange(4000) // 2, "age": rng.normal(size=4000)}
    trial = replace(trial, logs=trial.logs.assign(**extra))
    for split in (None, "even"):
        notice = only(trial.evaluate(split=split, **options), "state_after_action")
        assert "'x1'" in notice.message and is_severe(notice) == bool(split)
    cured = trial.evaluate(split="even", state=(), **options)
    assert raised(cured) == [] and cured.recommended == "B"


def test_the_split_of_arms(rng):
    group = np.repeat(["old", "new", "newer"], [10_000, 10_000, 9200])
    trial = ab_test(rng, group != "old", rng.random(29_200) < 0.2, {"g": group}, arm="g=old")
    for split in (None, "even", "old=0.34,new=0.33,newer=0.33"):
        assert "newer has 31.51%" in only(trial.evaluate(split=split), "split_mismatch").message
    assert raised(trial.evaluate(split="old=0.3425,new=0.3425,newer=0.315")) == []


@pytest.mark.parametrize(
    ("name", "sign", "warned"),
    [("Latency (ms)", 1, True), ("didChurn", 1, True), ("cost", -1, False)]
    + [(name, 1, False) for name in ("cost_savings", "spend", "costume_sales", "weight_loss")],
)
def test_a_cost_is_known_by_its_name(name, sign, warned):
    log = {"action": ["A", "B"] * 5, name: sign * np.arange(10.0)}
    found = perp_ope.evaluate(pd.DataFrame(log), reward=name, reference="A")
    assert raised(found) == ["cost_maximized"] * warned


@pytest.mark.parametrize("options", [{"trials": "n"}, {"weight": "n"}, {"missing_rewards": "skip"}])
def test_faults_are_still_caught_in_a_prepared_log(options, rng):
    def log(rate, propensity):
        n = np.full(4000, 1) if "missing_rewards" in options else rng.integers(1, 4, 4000)
        reward = rng.binomial(n if "trials" in options else 1, rate, 4000).astype(float)
        reward[::2] = np.nan if "missing_rewards" in options else reward[::2]
        columns = {"action": rng.choice(["A", "B"], 4000), "reward": reward, "day": dates(0 * n)}
        return pd.DataFrame(columns | {"n": n, "propensity": propensity})

    found = perp_ope.evaluate(log(0.2, 0.3), reference_logs=log(0.3, 0.5), **options)
    assert {"logs_disagree", "propensity_mismatch"} <= set(raised(found))


def test_trials_are_tested_as_their_rows_are():
    totals = pd.DataFrame({"action": ["A", "B"], "n": [300, 200], "reward": [30, 20]})
    rows = totals.loc[totals.index.repeat(totals["n"]), ["action"]].assign(
        reward=np.arange(500) % 2
    )
    found = [
        perp_ope.evaluate(log.assign(propensity=0.4), split="even", **options)
        for log, options in ((totals, {"trials": "n"}), (rows, {}))
    ]
    for code in ("propensity_mismatch", "split_mismatch"):
        assert only(found[0], code) == only(found[1], code)


@pytest.mark.parametrize(
    ("file", "options"),
    [
        ("hillstrom/hillstrom.csv", {"action": "segment", "reward": "spend"}),
        ("obd/random_men.csv", {"action": "item_id", "reward": "click"}),
        ("nsw/nsw_mixtape.dta", {"action": "treat", "reward": "re78"}),
    ],
)
def test_real_experiments_draw_no_alarm(file, options, public_data):
    path = public_data / file
    log = pd.read_stata(path) if path.suffix == ".dta" else path
    assert raised(perp_ope.evaluate(log, cross_checks=False, **options)) == []


@pytest.mark.parametrize("spread", [0.0, 0.4])
def test_an_effect_that_differs_by_user_is_noticed_and_a_level_that_does_is_not(rng, spread):
    user = np.arange(300).repeat(30)
    treated, level, effect = rng.random(len(user)) < 0.5, *rng.normal(size=(2, 300))
    reward = level[user] + spread * 2 * effect[user] * treated + rng.normal(size=len(user))
    log = pd.DataFrame({"action": treated * 1, "reward": reward, "user_id": user})
    plain = perp_ope.evaluate(log, reference="0", cross_checks=False)
    assert ("units_differ" in [notice.code for notice in plain.warnings]) == bool(spread)
    if spread:
        cured = perp_ope.evaluate(log, reference="0", cross_checks=False, cluster="user_id")
        times = cured["1"].difference_stderr / plain["1"].difference_stderr
        assert f"about {times:.1f} times too narrow" in only(plain, "units_differ").message
        assert "units_differ" not in [notice.code for notice in cured.warnings]
