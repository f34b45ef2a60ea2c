"""Rules against a plain reading of them, one state at a time."""

import itertools

import numpy as np
import pytest

import perp_ope
from perp_ope import InputError, Limits
from perp_ope.core.labels import Space
from perp_ope.errors import LimitError
from perp_ope.policies.rules import (
    compile_patterns,
    compile_rules,
    policy_frame,
    read_rules,
)
from perp_ope.tuning import TUNING

HEADER = "policy,step,rooms,demand,action,probability"
SPACE = Space(
    ("rooms", "demand"),
    tuple(itertools.product(["1", "2", "3", "10"], ["busy", "slow"])),
    ("discount", "list", "premium"),
)
PRODUCTION = "production,*,*,*,list,1"


@pytest.fixture
def compiled(tmp_path):
    def run(*lines, header=HEADER, space=SPACE, horizon=4, reference="production", **options):
        path = tmp_path / "rules.csv"
        path.write_text("\n".join([header, *lines]), encoding="utf-8")
        return compile_rules(read_rules(path), space, horizon, reference=reference, **options)

    return run


def warnings(stated):
    return {notice.code: notice.message for notice in stated.notices}


def one_column(*labels, name="state"):
    return Space((name,), tuple((label,) for label in labels), ("a", "b"))


def plainly_matches(pattern, label):
    if ".." not in pattern:
        return pattern in ("*", label)
    low, high = pattern.split("..")
    return float(low or "-inf") <= float(label) <= float(high or "inf")


@pytest.mark.parametrize("seed", range(12))
def test_the_first_match_wins_and_the_reference_fills_in(compiled, seed, monkeypatch):
    monkeypatch.setattr(TUNING, "rule_matches", 5)
    rng = np.random.default_rng(seed)
    patterns = list(
        itertools.product(
            ["*", "1", "3", "2..3", "..2", "4..", "7"],
            ["*", "1", "10", "2..", "..2", "3..9", "5"],
            ["*", "busy", "slow", "never"],
        )
    )
    rules = [
        (name, patterns[index], rng.multinomial(4, [0.6, 0.3, 0.1]) / 4)
        for name in ("production", "x", "y")
        for index in 1 + rng.choice(len(patterns) - 1, 12, replace=False)
    ]
    rules = [rules[index] for index in rng.permutation(len(rules))]
    rules.append(("production", ("*", "*", "*"), np.array([0.0, 1.0, 0.0])))
    stated = compiled(
        *(
            f"{name},{','.join(pattern)},{SPACE.actions[action]},{chances[action]}"
            for action in range(3)
            for name, pattern, chances in rules
        )
    )
    for policy, name in enumerate(stated.names):
        ordered = [r for r in rules if r[0] == name] + [r for r in rules if r[0] == "production"]
        for step, (code, state) in itertools.product(range(4), enumerate(SPACE.states)):
            labels = (str(step + 1), *state)
            expected = next(r[2] for r in ordered if all(map(plainly_matches, r[1], labels)))
            assert stated.policies.dense(policy)[step, code].tolist() == expected.tolist()
    assert len(np.unique(stated.policies.mixtures, axis=0)) == len(stated.policies.mixtures)


def test_without_a_named_reference_gaps_stay_open(compiled):
    stated = compiled("x,2,1,busy,premium,1", reference=None)
    assert np.argwhere(stated.policies.dense(0)).tolist() == [[1, 0, 2]]


def test_columns_may_be_left_out_or_spelt_loosely(compiled):
    stated = compiled(
        "p,BUSY,Premium,why not", header=" Policy ,Demand,ACTION,note", reference=None
    )
    assert stated.policies.dense(0)[0, :, 2].tolist() == [1, 0] * 4
    assert not stated.notices


def test_state_names_the_only_state_column(compiled):
    space = one_column("007", "7", "NA", name="zone")
    stated = compiled("p,7,a", "p,NA,b", header="policy,state,action", space=space, reference=None)
    assert stated.policies.dense(0)[0].tolist() == [[0, 0], [1, 0], [0, 1]]


def test_ranges_compare_long_ids_exactly(compiled):
    space = one_column("9007199254740992", "9007199254740993", "-0.5")
    lines = "p,9007199254740993..,a", "p,-1..<0,b"
    stated = compiled(*lines, header="policy,state,action", space=space, reference=None)
    assert stated.policies.dense(0)[0].tolist() == [[0, 0], [1, 0], [0, 1]]


def test_rounded_probabilities_are_scaled_and_a_blank_is_one(compiled):
    thirds = [f"x,*,*,*,{action},0.3333" for action in SPACE.actions]
    stated = compiled("production,*,*,*,list,", *thirds)
    assert stated.policies.dense(1)[0, 0] == pytest.approx([1 / 3] * 3, abs=1e-15)


def test_policies_that_differ_only_in_unseen_states_are_told_apart(compiled):
    stated = compiled(
        "production,*,20..,*,premium,1", PRODUCTION, "x,*,25,*,discount,1", "y,*,25,*,premium,1"
    )
    production, x, y = stated.unseen.choice.transpose(2, 0, 1)
    assert (x != production).any()
    assert (y == production).all()


def test_the_reference_needs_rules_only_where_the_logs_go(compiled):
    occurs = np.zeros((4, 8), dtype=bool)
    occurs[0] = True
    compiled("production,1,*,*,list,1", occurs=occurs)
    occurs[2, 1] = True
    with pytest.raises(InputError, match="no rule for step 3, rooms=1, demand=slow"):
        compiled("production,1,*,*,list,1", occurs=occurs)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["x,*,*,*,list,0.5", "x,*,*,*,premium,0.4"], r"line 3.*'probability'.*sum to 0\.9 "),
        (["x,1,*,*,list,1", "x,1.0,*,*,premium,1"], "line 3.*sum to 2 .*line 4"),
        (["x,*,*,*,list,1.5", "x,*,*,*,premium,-0.5"], "line 3.*1.5 is not a probability"),
        (["x,*,*,*,list,nan"], "line 3.*probability"),
        (["x,0,*,*,list,1"], "line 3, column 'step'.*count from 1"),
        (["x,0..2,*,*,list,1"], "count from 1"),
        (["x,1.5,*,*,list,1"], "'1.5' is not a step"),
        (["x,first,*,*,list,1"], "'first' is not a step"),
        (["x,3..2,*,*,list,1"], "lower end first"),
        (["x,*,3..1,*,list,1"], "line 3, column 'rooms'.*lower end first"),
        ([",*,*,*,list,1"], "line 3, column 'policy'.*blank"),
        (["x,*,*,*,,1"], "line 3, column 'action'.*blank"),
    ],
)
def test_bad_rows_are_named(compiled, lines, message):
    with pytest.raises(InputError, match=f"rules.csv.*{message}"):
        compiled(PRODUCTION, *lines)


@pytest.mark.parametrize(
    ("header", "line", "message"),
    [
        ("name,action", "production,list", "no column 'policy'"),
        ("policy,price", "production,list", "no column 'action'"),
        ("policy,demnd,action", "production,busy,list", "column 'demnd'.*means 'demand'"),
        ("policy,state,action", "production,busy,list", "column 'state'.*`state='state'`"),
        ("policy,action", "prodution,list", "no policy named 'production'.*'prodution'"),
    ],
)
def test_bad_columns_and_names(compiled, header, line, message):
    with pytest.raises(InputError, match=message):
        compiled(line, header=header)


def test_limits(compiled):
    with pytest.raises(LimitError, match="steps × states × policies"):
        compiled(PRODUCTION, horizon=10**9)
    with pytest.raises(LimitError, match="3 policies"):
        read_rules([{"policy": p, "action": "a"} for p in "xyz"], limits=Limits(policies=2))


@pytest.mark.parametrize(
    ("lines", "code", "said"),
    [
        (["x,*,*,bsuy,premium,1"], "unmatched_rule", "'busy'"),
        (["x,*,*,bsuy,premium,1"], "same_as_reference", "'busy'"),
        (["x,*,12,*,premium,1"], "unmatched_rule", "no rooms is '12')"),
        (["x,*,*,busy,list,1"], "same_as_reference", "'x'"),
        (["x,1000000000000,*,*,premium,1"], "unmatched_rule", "the last step is 4"),
        (["x,*,*,*,premum,1"], "unknown_action", "'premium'"),
        (["x,*,*,*,premium,1", "x,*,1,*,discount,1"], "shadowed_rule", "line 4"),
        (["x,*,,busy,premium,1"], "blank_pattern", "line 3, column 'rooms'"),
        (["x,*,*,1..,premium,1"], "range_skips_labels", "'busy'"),
    ],
)
def test_warnings(compiled, lines, code, said):
    assert said in warnings(compiled(PRODUCTION, *lines))[code]


def test_steps_are_said_to_be_lined_up_only_where_it_matters(compiled):
    stepped = "x,1,*,*,premium,1"
    assert "log's step 0" in warnings(compiled(PRODUCTION, stepped, first_step=0))["steps_lined_up"]
    assert not compiled(PRODUCTION, stepped, first_step=1).notices
    assert not compiled(PRODUCTION, "x,*,*,*,premium,1", first_step=0).notices


def binned_value(pattern, ages):
    """The share of the ages that a rule takes, with edges at 18 and 65."""
    log = [{"age": age, "action": a, "reward": int(a == "b")} for age in ages for a in "ab"]
    rules = [
        {"policy": "p", "age": pattern, "action": "b"},
        {"policy": "p", "age": "*", "action": "a"},
    ]
    return perp_ope.evaluate(log, rules, state="age", bin={"age": [18, 65]}).policies[0].value


@pytest.mark.parametrize(
    ("pattern", "taken"),
    [("18..", 4), ("65..", 1), ("..<18", 1), ("18..<65", 3), ("18..64", 3), ("..17.9", 1)],
)
def test_a_rule_takes_whole_bins(pattern, taken):
    assert binned_value(pattern, [17, 18, 40, 64, 65]) == pytest.approx(taken / 5)


@pytest.mark.parametrize("pattern", ["20..", "..18", "18..65", "18..50", "40", "18..64"])
def test_a_rule_may_not_cut_a_bin(pattern):
    with pytest.raises(InputError, match="cuts through the bin"):
        binned_value(pattern, [17, 18, 40, 64.5, 65])


@pytest.mark.parametrize(
    "space",
    [
        SPACE,
        Space((), ((),), ("a", "b")),
        one_column("*", "1..3", "2", "\\*", "\\\\*", "\\N", "7..9", "5..4", "=A1", "Busy", "busy"),
        Space(("action", "note"), (("*", "x"), ("y", "*"), ("y", "x")), ("*", "1..2", "1")),
    ],
    ids=["plain", "no state", "labels like patterns", "taken column names"],
)
def test_a_written_policy_reads_back_exactly(space, tmp_path):
    chances = np.random.default_rng(0).dirichlet(
        np.ones(len(space.actions)), (3, len(space.states))
    )
    chances[0, 0] = np.eye(len(space.actions))[1]
    policy_frame(chances, space, "p").to_csv(tmp_path / "p.csv", index=False)
    stated = compile_rules(read_rules(tmp_path / "p.csv"), space, 3, reference="p")
    assert (stated.policies.dense(0) == chances).all()
    assert not stated.notices


def test_a_label_is_escaped_only_where_it_must_be():
    space = one_column("*", "1..3", "2", "7..9")
    frame = policy_frame(np.tile([1.0, 0.0], (1, 4, 1)), space)
    assert list(frame.columns) == ["step", "state", "action", "probability"]
    assert frame["state"].tolist() == ["\\*", "\\1..3", "2", "7..9"]


def test_forbidden_cells_are_all_that_any_row_matches():
    rows = [
        {"step": "*", "rooms": "..2", "demand": "busy", "action": "discount"},
        {"step": "2..", "rooms": "10", "demand": "*", "action": "*"},
    ]
    expected = np.zeros((3, 8, 3), dtype=bool)
    expected[:, [0, 2], 0] = expected[1:, 6:] = True
    assert (compile_patterns(rows, SPACE, 3) == expected).all()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"action": "discont"}, "'discount'"),
        ({"demand": "bussy", "action": "list"}, "'busy'"),
        ({"step": 9, "action": "list"}, "last step is 3"),
    ],
)
def test_a_ban_that_matches_nothing_is_refused(row, message):
    with pytest.raises(InputError, match=f"forbids nothing.*{message}"):
        compile_patterns([row], SPACE, 3)


@pytest.mark.parametrize(
    ("rooms", "demand", "cure"),
    [
        ("<3", "*", "a range is written 2..5"),
        ("1-3", "*", "a range is written 2..5"),
        ("1, 2", "*", "a row of its own"),
        ("*", "busy|slow", "a row of its own"),
    ],
)
def test_other_notations_are_answered_with_this_one(compiled, rooms, demand, cure):
    stated = compiled(PRODUCTION, f'p,*,"{rooms}",{demand},premium,1')
    assert cure in warnings(stated)["unmatched_rule"]


@pytest.mark.parametrize(
    ("rule", "whole"), [("18..29", "..<30"), ("40", "30..<50"), ("60..", "50..")]
)
def test_a_rule_that_cuts_a_bin_is_shown_the_one_that_takes_it(compiled, rule, whole):
    space = one_column("[-inf, 30)", "[30, 50)", "[50, inf)")
    with pytest.raises(InputError, match=f"as {whole} takes this bin"):
        compiled(f"p,{rule},a", header="policy,state,action", space=space, reference=None)
