"""An option is declared once, and means the same through every front end."""

import inspect
import pickle

import pytest
import typer
from typer.testing import CliRunner

import perp_ope
from perp_ope import InputError, Notice
from perp_ope.cli import app
from perp_ope.errors import as_flag, mention, placed, spelt
from perp_ope.notices import respelt
from perp_ope.options import options_of
from perp_service import problems
from perp_service.requests import EvaluationRequest, ExperimentRequest

LOG = [{"action": action, "reward": reward} for action in "ab" for reward in (0, 1, 1)]
RULES = [{"policy": action, "action": action} for action in "ab"]
COMMANDS = typer.main.get_command(app).commands


def evaluated(**options):
    return perp_ope.evaluate(LOG, RULES, **options)


def begun(**options):
    usual = {"states": ["s"], "actions": ["a", "b"], "horizon": 1, "reward_range": (0, 1)}
    return perp_ope.Experiment(RULES, epsilon=0.1, **usual | options)


@pytest.mark.parametrize("command", [*sorted(COMMANDS.keys() - {"serve", "demo"}), "experiment"])
def test_the_signature_is_what_is_declared(command):
    public = perp_ope.Experiment if command == "experiment" else getattr(perp_ope, command)
    parameters, declared = inspect.signature(public).parameters, options_of(command)
    assert parameters.keys() - {"limits", "progress"} == declared.keys()
    for name, option in declared.items():
        assert f"    {name}: {option.help[:20]}" in public.__doc__
        if not option.is_required(command):
            assert parameters[name].default == option.default, name
    if command in COMMANDS:
        assert declared.keys() <= {parameter.name for parameter in COMMANDS[command].params}


@pytest.mark.parametrize(
    ("command", "body"), [("evaluate", EvaluationRequest), ("experiment", ExperimentRequest)]
)
def test_a_request_takes_all_but_the_operators_options(command, body):
    for name, option in options_of(command).items():
        assert (name in body.model_fields) == option.remote


@pytest.mark.parametrize("call", [evaluated, begun])
@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("discount", True),
        ("discount", 0),
        ("horizon", 1.5),
        ("horizon", True),
        ("stationary", "no"),
        ("reward_range", (1, 0)),
    ],
)
def test_a_bad_value_is_refused_alike_and_by_name(call, name, value):
    with pytest.raises(InputError, match=f"^{name} is") as refused:
        call(**{name: value})
    assert (refused.value.option, refused.value.code) == (name, "bad_input")


def test_a_whole_float_is_a_whole_number():
    assert evaluated(horizon=4.0).to_dict() == evaluated(horizon=4).to_dict()
    assert begun(horizon=4.0).to_json() == begun(horizon=4).to_json()


def test_each_front_end_spells_an_option_in_its_own_way():
    error = placed(InputError(f"Give {mention('date_order', 'dmy')}."), "a.csv: ")
    error = pickle.loads(pickle.dumps(error))
    assert str(error) == "a.csv: Give `date_order='dmy'`."
    assert spelt(error, as_flag) == "a.csv: Give --date-order dmy."
    answer = problems.explain(error)
    assert answer.detail == 'a.csv: Give "date_order": "dmy".'
    assert answer.errors[0].location == "body.date_order"
    notice = pickle.loads(pickle.dumps(Notice("file_order", "Give " + mention("step", ""))))
    assert (notice.message, respelt(notice, as_flag).message) == (
        "Give `step=''`",
        "Give --step ''",
    )


def test_the_command_line_names_flags_in_errors_and_warnings(tmp_path):
    (tmp_path / "log.csv").write_text("action,reward\na,0\na,1\n")
    (tmp_path / "p.csv").write_text("policy,action\np,a\n")
    words = ["evaluate", str(tmp_path / "log.csv"), "--policies", str(tmp_path / "p.csv")]
    assert "--reward-range" in CliRunner().invoke(app, [*words, "--format", "json"]).stdout
    assert "--discount is 2.0" in CliRunner().invoke(app, [*words, "--discount", "2"]).stderr
    assert not any("--" in warning.message for warning in evaluated().warnings)


def test_a_users_text_is_no_option():
    for text in ("--step", "\ufdd0", "\ufdd0step=01\ufdd1"):
        error = InputError(f"{text}: no such file.")
        assert (error.option, problems.explain(error).detail) == (None, f"{text}: no such file.")
