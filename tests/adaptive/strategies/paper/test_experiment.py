"""Paper mode through the public interface, on counts."""

import pytest

from perp_ope import Experiment
from tests.support.paper_runs import action_independent, bundled, epochs_run, run


def test_figure1_saved_and_loaded_at_every_request_equals_an_unbroken_run():
    unbroken = run(*bundled("figure1"), seed=0)
    outcome = unbroken.outcome
    assert (outcome.status, outcome.best, outcome.contenders) == ("finished", "pi1", ("pi1",))
    assert epochs_run(outcome) == 10
    assert outcome.episodes < unbroken.expected
    resumed = run(*bundled("figure1"), seed=0, resume=lambda e: Experiment.from_json(e.to_json()))
    assert resumed.outcome.to_dict() == outcome.to_dict()


@pytest.mark.parametrize("case", [lambda: bundled("segments"), action_independent])
def test_a_contextual_bandit_and_transitions_that_ignore_the_action(case):
    done = run(*case(), seed=1)
    assert (done.outcome.status, done.regret) == ("finished", 0)
    assert {warning.code for warning in done.outcome.warnings} <= {"same_as_reference"}
