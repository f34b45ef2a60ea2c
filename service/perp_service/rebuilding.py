"""Working an experiment out again from what its workers sent."""

from contextlib import closing

from perp_ope.hosting import HostedExperiment
from perp_service import answers
from perp_service.jobs import rounds
from perp_service.live import scoring
from perp_service.storage import experiments, submissions
from perp_service.storage.database import Database


def rebuild(database_url: str, experiment_id: str) -> HostedExperiment:
    """Read every submission afresh and repeat every round, up to the last that has closed.

    The database is only read, and the service may be running.
    """
    with closing(Database(database_url, read_only=True)) as database:
        with database.read() as connection:
            first = experiments.definition(connection, experiment_id, "first_state")
            updates = experiments.history(connection, experiment_id)
            request = experiments.definition(connection, experiment_id, "request")
        experiment, told = HostedExperiment.from_json(first), 0
        if request.get("live") is not None:
            scoring.replay(database, experiment_id, experiment)
        for update in updates:
            bodies = submissions.bodies(database, experiment_id, told, update.told)
            read = ((request, answers.read(experiment.reader, body)) for request, body in bodies)
            rounds.tell(experiment, read, update)
            told = update.told
        return experiment
