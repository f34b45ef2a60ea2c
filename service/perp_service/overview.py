"""An experiment as callers see it: its last result, brought up to date with what has come in."""

from dataclasses import asdict

from perp_service import responses
from perp_service.storage import experiments, leases
from perp_service.storage.database import Database


def describe(database: Database, experiment_id: str) -> responses.Experiment:
    """How an experiment stands at one moment."""
    with database.read() as connection:
        progress = experiments.get(connection, experiment_id)
        outcome = experiments.outcome(connection, experiment_id)
        held = leases.open_now(connection, experiment_id)
    return responses.Experiment.model_validate(outcome | asdict(progress) | {"leases": held})
