"""One writer at a time on a SQLite file, among all threads and processes.

SQLite's own lock is not enough. It makes waiting writers sleep and poll, and it is given up before
the checkpoint that follows a commit: up to version 3.51.2, a write at the same instant as a
checkpoint can lose commits (https://sqlite.org/wal.html#the_wal_reset_bug).
"""

import fcntl
import os
import threading
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sqlalchemy import exc

from perp_ope import InputError


class Turns:
    """The lock is on a file of its own, as closing the database's would drop SQLite's locks."""

    def __init__(self, database: Path, seconds: float) -> None:
        self._threads, self._seconds = threading.Lock(), seconds
        path = f"{database.resolve()}-lock"
        try:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise InputError(f"The database cannot be opened: {path}: {error.strerror}.") from None
        weakref.finalize(self, os.close, self._file).atexit = False

    @contextmanager
    def take(self) -> Iterator[None]:
        """Wait for the turn. Behind a writer that is stuck, give up as a busy database does."""
        began = time.monotonic()
        if not self._threads.acquire(timeout=self._seconds):
            raise exc.TimeoutError("Another writer is holding the database.")
        try:
            while not self._lock_file():
                if (waited := time.monotonic() - began) > self._seconds:
                    raise exc.TimeoutError("Another process is holding the database's lock file.")
                time.sleep(0.0002 if waited < 0.25 else 0.01)
            yield
        finally:
            fcntl.flock(self._file, fcntl.LOCK_UN)
            self._threads.release()

    def _lock_file(self) -> bool:
        try:
            fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True
