"""Uploaded files. They are kept in the database, so every host and every back-up has them."""

import hashlib
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import BinaryIO

from sqlalchemy import Connection, exc, select

from perp_service.errors import ConflictError, NotFoundError
from perp_service.storage import jobs, records
from perp_service.storage.database import Database
from perp_service.storage.schema import chunks, datasets

CHUNK_BYTES = 4 * 2**20
_ABANDONED_SECONDS = 6 * 3600


@dataclass(frozen=True)
class DatasetRecord:
    """An uploaded file, under the name that it came with."""

    id: str
    created_at: float
    name: str
    bytes: int
    sha256: str


def add(database: Database, file: BinaryIO, name: str, key: str | None) -> DatasetRecord:
    """Store a file a chunk at a time, so that other writers never wait for more than one."""
    file.seek(0)
    digest = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[arg-type, call-overload, unused-ignore]
    idempotency = None if key is None else records.Idempotency(key, digest)
    if earlier := records.created_before(database, datasets, idempotency):
        return get(database, earlier)

    dataset_id = records.new_id("ds")
    with database.write() as connection:
        # Until the dataset exists, this job stands ready to clear up after a crash.
        jobs.add(connection, "discard", dataset_id, delay=_ABANDONED_SECONDS)
    file.seek(0)
    for number, content in enumerate(iter(lambda: file.read(CHUNK_BYTES), b"")):
        with database.write() as connection:
            chunk = {"dataset_id": dataset_id, "number": number, "content": content}
            connection.execute(chunks.insert(), chunk)

    def keep_chunks(connection: Connection) -> None:
        if not jobs.cancel(connection, dataset_id):
            raise ConflictError(
                "Storing the file took so long that it was given up. Send it again."
            )

    values = {"id": dataset_id, "name": name, "bytes": file.tell(), "sha256": digest}
    return get(database, records.create_once(database, datasets, values, idempotency, keep_chunks))


def get(database: Database, dataset_id: str) -> DatasetRecord:
    """A dataset's description."""
    with database.read() as connection:
        return records.fetch(connection, DatasetRecord, datasets, dataset_id)


def copy(database: Database, dataset: DatasetRecord, path: Path) -> None:
    """Write a dataset's content to a file."""
    query = select(chunks.c.content).where(chunks.c.dataset_id == dataset.id)
    with path.open("wb") as file:
        for number in count():
            if file.tell() == dataset.bytes:
                return
            with database.read() as connection:
                content = connection.scalar(query.where(chunks.c.number == number))
            if content is None:
                raise NotFoundError("dataset", dataset.id)
            file.write(content)


def delete(database: Database, dataset_id: str) -> None:
    """Forget a dataset at once, and queue the removal of its content."""
    try:
        with database.write() as connection:
            records.fetch(connection, DatasetRecord, datasets, dataset_id, lock=True)
            connection.execute(datasets.delete().where(datasets.c.id == dataset_id))
            jobs.add(connection, "discard", dataset_id)
    except exc.IntegrityError:
        raise ConflictError(
            "A running evaluation needs this dataset. Wait for it, or delete it first."
        ) from None


def discard(database: Database, job: jobs.Job) -> None:
    """Remove the content of a dataset that was deleted, or whose upload never finished."""
    its = chunks.c.dataset_id == job.subject
    with database.read() as connection:
        numbers = connection.scalars(select(chunks.c.number).where(its)).all()
    for number in reversed(numbers):
        with database.write() as connection:
            connection.execute(chunks.delete().where(its, chunks.c.number == number))
