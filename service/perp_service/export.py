"""All that an experiment has collected, as one CSV table that is made while it is sent."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pandas as pd

from perp_ope.hosting import (
    AnswerReader,
    Space,
    counts_frame,
    log_frame,
    unpack,
)
from perp_service import answers
from perp_service.storage import experiments, submissions
from perp_service.storage.database import Database


def csv_parts(database: Database, experiment_id: str) -> Iterator[str]:
    """The submissions acknowledged by now. An unknown experiment is refused at once."""
    with database.read() as connection:
        last = experiments.get(connection, experiment_id).submissions
        form = submissions.form_of(connection, experiment_id)
    reader = answers.reader_of(database, experiment_id)
    if form.from_rows:
        bodies = (body for _, body in submissions.bodies(database, experiment_id, 0, last))
        return _log(reader, bodies, form.cut_off)
    sums = submissions.answers(database, experiment_id, 0, last)
    total = unpack(next(sums)[1]).counts
    for _, answer in sums:
        total = total + unpack(answer).counts
    return iter([_text(counts_frame(total, reader.space), reader.space, header=True)])


def _log(reader: AnswerReader, bodies: Iterable[submissions.Body], done: bool) -> Iterator[str]:
    columns = ["episode", "step", *reader.space.state_columns, "action", "reward"]
    columns += ["done"] if done else []
    yield _text(pd.DataFrame(columns=columns), reader.space, header=True)
    first_id = 1
    for body in bodies:
        for episodes in answers.read(reader, body, keep_rows=True).rows:
            frame = log_frame(episodes, reader.space, first_id)
            yield _text(frame.reindex(columns=columns, fill_value=True), reader.space, header=False)
            first_id += len(episodes)


def _text(frame: pd.DataFrame, space: Space, header: bool) -> str:
    # A label's carriage return is quoted only where lines end in one.
    labels = chain(space.actions, *space.states)
    end = "\r\n" if any("\r" in label for label in labels) else "\n"
    return frame.to_csv(index=False, header=header, lineterminator=end)
