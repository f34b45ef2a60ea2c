"""Bad input is refused with its file, line, column and cure."""

import gzip
import shlex
import shutil

import numpy as np
import pandas as pd
import pytest

from perp_ope import Limits
from perp_ope.core.labels import Space
from perp_ope.errors import LimitError
from tests.support.samples import HEADER, codes, read, refusal

GOOD = [f"{episode},{step},s,a,1" for episode in range(1, 40) for step in (1, 2)]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("50,1,s,a", ["4 fields", "header has 5"]),
        ("50,1,s,a,1,5", ["6 fields", "quotes"]),
        ("50,1,s,a,1,", ["6 fields"]),
        ('50,1,s,a,"1', ["quote is not closed"]),
        ('50,1,"s"x,a,1', ["quote is not closed"]),
        ("50,1,s,a,", ["column 'reward'", "blank"]),
        ("50,1,,a,1", ["column 'state'", "blank"]),
        ("50,1,s, ,1", ["column 'action'", "blank"]),
        (",1,s,a,1", ["column 'episode'", "blank"]),
        ("50,,s,a,1", ["column 'step'", "blank"]),
        ("1,2,s,a,1", ["episode '1' has step 2 twice"]),
        ("1,4,s,a,1", ["skips from step 2", "line 5"]),
        ("1,1000000000000,s,a,1", ["skips from step 2"]),
        ("50,2,s,a,1", ["episode '50' begins at step 2", "others begin at step 1"]),
        (HEADER, ["header is repeated"]),
        ("1.23457E+18,1,s,a,1", ["column 'episode'", "rounded"]),
        ("50,1,s\0,a,1", ["NUL"]),
    ],
)
def test_bad_row_is_named_by_its_true_line(file, line, words, large, request):
    if large:
        request.getfixturevalue("small_blocks")
    message = refusal(
        file("Title", "", HEADER, *GOOD[:60], '99,1,"two\nlines",a,1', "", line, *GOOD[60:])
    )
    for word in ["log.csv, line 67", *words]:
        assert word in message


def test_open_quote_in_an_ignored_column_loses_no_rows(file):
    log = file(f"{HEADER},note", '1,1,s,a,1,"oops', "2,1,s,a,1,", "3,1,s,a,1,")
    assert "line 2: a quote" in refusal(log)


def test_row_that_is_blank_only_where_it_is_read(file):
    assert "line 3" in refusal(file("action,reward,note", "a,1,x", ",,total"))


@pytest.mark.parametrize(
    ("lines", "options", "words"),
    [
        (["episode,step,action,rewards", "1,1,a,1"], {}, "the nearest is 'rewards'"),
        (["step,action,reward", "1,a,1"], {}, "--episode"),
        (["action,reward,reward", "a,1,2"], {}, "columns 2 and 3"),
        (["a,1", "action,reward", "b,1"], {}, "no column 'action'"),
        ([HEADER], {}, "no rows"),
        ([""], {}, "no rows"),
        ([HEADER, *GOOD], {"state": "zone"}, "no column 'zone'"),
        ([HEADER, *GOOD], {"state": "action"}, "given as action and again as state"),
        ([HEADER, *GOOD], {"bin": "reward=1"}, "--state reward"),
        ([HEADER, *GOOD], {"bin": "state=1"}, "line 2, column 'state'"),
        ([HEADER, *GOOD], {"arm": "state=t"}, "no row has 't'"),
        ([HEADER, *GOOD], {"arm": "state=s"}, "no logging rows"),
        ([HEADER, *GOOD], {"reward_range": (0, 0.5)}, "line 2, column 'reward'"),
        ([HEADER, *GOOD], {"return_range": (0, 1)}, "episode '1' earns 2 in all"),
        (["episode,action,reward,done", "1,a,1,true", "1,a,1,true"], {}, "line 2, column 'done'"),
        (["episode,action,reward,done", "1,a,1,", "1,a,1,"], {}, "line 3, column 'done'"),
        (["action,reward,done", "a,1,soon"], {}, "neither true nor false"),
        (["episode,action,reward,u", "1,a,1,x", "1,a,1,y"], {"cluster": "u"}, "two clusters"),
        (['{"action": "a", "reward": 1}', '{"action": '], {}, "line 2 is not valid JSON"),
        (['{"action": ["a"], "reward": 1}'], {}, "line 1, column 'action'"),
    ],
)
def test_bad_table(file, lines, options, words):
    assert words in refusal(file(*lines), **options)


@pytest.mark.parametrize(
    "options",
    [
        {"bin": "x=2,1"},
        {"bin": {"x": [float("nan")]}},
        {"arm": "group"},
        {"horizon": 0},
        {"horizon": 10**12},
        {"reward_range": (1, 0)},
        {"return_range": (0, 1e308)},
        {"encoding": "klingon"},
        {"delimiter": "ab"},
        {"memory_limit": "lots"},
        {"engine": "steam"},
    ],
)
def test_bad_option(options):
    (name,) = options
    assert name[:3] in refusal([{"action": "a", "reward": 1}], **options)


@pytest.mark.parametrize("propensity", ["0", "-0.1", "", "1.01", "nan"])
def test_propensity_is_checked_in_the_logging_rows_alone(file, propensity):
    log = file("g,action,reward,propensity", "x,a,1,0.5", f"y,a,1,{propensity}")
    assert "line 3, column 'propensity'" in refusal(log)
    assert read(log, arm="g=y").sample.propensities
    assert not read(log, propensity="").sample.propensities
    assert read([{"action": "a", "reward": 0}], log).sample.reference.episodes == 2


def test_logs_that_number_their_steps_differently(file):
    message = refusal(file(HEADER, *GOOD), file(HEADER, "1,0,s,a,1", name="other.csv"))
    assert message.startswith("other.csv, line 2, column 'step': episode '1' begins at step 0")


def test_files_of_one_log_must_be_alike(file):
    log = file(HEADER, *GOOD)
    stateless = file("episode,step,action,reward", "77,1,a,1", name="b.csv")
    assert "b.csv has no column 'state'" in refusal([log, stateless])
    assert "step numbers" in refusal([log, file(HEADER, "77,2024-01-01,s,a,1", name="c.csv")])


def test_same_file_twice(file):
    log = file("action,reward", "a,1")
    shutil.copy(log, "copy.csv")
    assert "given twice" in refusal([log, f"./{log}"])
    assert "as copy.csv and as log.csv" in refusal("*.csv")
    assert "given twice" in refusal(log, "copy.csv")
    both = read(log, log)
    assert both.sample.reference is None
    assert "same_logs" in codes(both)


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(b"action,reward\na,1\n", mtime=0)[:-9],
        b"PAR1 cut short",
        b"PK\x03\x04 cut short",
    ],
)
def test_damaged_file(file, data):
    assert refusal(file(data)).startswith("log.csv")


def test_what_is_no_table(file):
    file(HEADER)
    assert "The nearest name is 'log.csv'" in refusal("logs.csv")
    assert "nothing is downloaded" in refusal("s3://bucket/log.csv")
    assert "not a table" in refusal(7)
    assert "blank" in refusal([{"action": pd.NA, "reward": 1}])
    assert "row 2" in refusal([{"action": "a", "reward": 1}, 7])
    assert "keep_default_na" in refusal(pd.DataFrame({"action": ["a", None], "reward": 1}))


@pytest.mark.parametrize("rows", [200, 50_000])
def test_continuous_state_is_offered_bins(rows):
    price = np.random.default_rng(0).random(rows)
    frame = pd.DataFrame({"price": price, "action": "a", "reward": 0})
    assert "--bin price=0.2" in refusal(frame, state="price")
    assert len(read(frame, state="price", bin={"price": [0.5]}).space.states) == 2


@pytest.mark.parametrize("limit", ["line_bytes", "columns", "rows", "horizon", "states", "actions"])
def test_limits(file, limit):
    with pytest.raises(LimitError, match=f"`{limit}`"):
        read(file(HEADER, "1,1,s,a,1", "1,2,t,b,1"), limits=Limits(**{limit: 1}))


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["1,1,bussy,a,1"], "such as ['busy']"),
        (["1,1,busy,b,1"], "column 'action'"),
        (["1,2,busy,a,1"], "begins at step 2"),
        ([f"1,{step},busy,a,1" for step in (1, 2, 3)], "more than the horizon of 2"),
    ],
)
def test_answer_must_fit_its_experiment(file, lines, words):
    space = Space(("state",), (("slow",), ("busy",)), ("a",))
    assert words in refusal(file(HEADER, *lines), space=space, horizon=2)
    found = read(file(HEADER, "1,0,BUSY,a,1"), space=space, horizon=2).sample.logging
    assert (found.shape, found.state.tolist()) == ((2, 2, 1), [1])


def test_the_bins_that_are_offered_can_be_pasted_into_a_shell():
    log = {"Korb (€)": [1e6 + row / 7 for row in range(3000)], "action": ["a"] * 3000}
    log["reward"] = [0] * 3000
    offered = refusal(log, state="Korb (€)").partition("--bin ")[2].partition(", or ")[0]
    assert shlex.split(offered) == ["Korb (€)=1000100,1000200,1000300"]
    assert len(read(log, state="Korb (€)", bin=shlex.split(offered)).space.states) == 4
