"""What an operator does to an experiment, and the record of it."""

from perp_service.errors import ConflictError
from perp_service.live import store
from perp_service.storage import experiments
from perp_service.storage.database import Database


def stop(database: Database, experiment_id: str, token: str | None) -> None:
    """Take no new episodes, and queue the telling of what has come in."""
    experiments.stop(database, experiment_id, token)
    with database.read() as connection:
        if not experiments.get(connection, experiment_id).is_live:
            return
    terms = store.terms_of(database, experiment_id)
    with database.write() as connection:
        progress = experiments.lock(connection, experiment_id)
        store.publish(connection, terms, progress, store.get(connection, experiment_id, lock=True))


def pause(database: Database, experiment_id: str, token: str | None, paused: bool) -> None:
    """Give everyone the reference, or undo that. Both still work once the experiment is over."""
    terms = store.terms_of(database, experiment_id)
    with database.write() as connection:
        progress = experiments.lock(connection, experiment_id)
        if (live := store.get(connection, experiment_id, lock=True)).paused != paused:
            live = store.change(connection, live, paused=paused)
            store.publish(connection, terms, progress, live, control=True)
            experiments.record(connection, progress, "pause" if paused else "resume", token)


def set_traffic(database: Database, experiment_id: str, token: str | None, traffic: float) -> None:
    """Enrol another share of the episodes that begin from now on."""
    terms = store.terms_of(database, experiment_id)
    with database.write() as connection:
        progress = experiments.lock(connection, experiment_id)
        if progress.status not in ("running", "failed"):
            raise ConflictError(f"The experiment enrols nobody: its status is {progress.status}.")
        if (live := store.get(connection, experiment_id, lock=True)).traffic != traffic:
            live = store.change(connection, live, traffic=traffic)
            store.publish(connection, terms, progress, live, control=True)
            experiments.record(connection, progress, "traffic", token, traffic)
