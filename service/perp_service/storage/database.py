"""Connections and transactions, made to behave alike on SQLite and PostgreSQL."""

import json
import re
import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from sqlalchemy import URL, Connection, Engine, create_engine, event, exc, make_url
from sqlalchemy.engine import ExceptionContext

from perp_ope import InputError
from perp_service.storage.reserve import Reserve
from perp_service.storage.sqlite_lock import Turns

UNAVAILABLE = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)
"""What is raised while the database is down, busy or full. Trying again later is safe."""

_BUSY_SECONDS = 15
_TURN_SECONDS = 4
_ADDRESS = re.compile(
    r"(postgres[\w+]*://)(?:([^:/]*?)(?::([^@]*(?:@[^@/?]*)*))?@)?([^@/?]*)([/?].*)?"
)
_PASSING = ("25006", "25P03", "25P04")
"""PostgreSQL's codes for a read-only server, as in a failover, and for a transaction timed out."""
_ENCODINGS = ("UTF8", "SQL_ASCII")
"""The second stores whatever bytes it is sent."""


class JsonText(str):
    """A document that has been written out already, and is stored as it is."""


_POOL: dict[str, Any] = {
    "pool_size": 8,
    "max_overflow": 12,
    "pool_timeout": _BUSY_SECONDS,
    "hide_parameters": True,
    "json_serializer": lambda value: (
        str(value) if isinstance(value, JsonText) else json.dumps(value)
    ),
}


class Database:
    """A pool of connections. A `write` block is on disk by the time it is left.

    With `read_only`, a SQLite file is neither made nor prepared for writing.
    """

    def __init__(self, url: str, *, read_only: bool = False) -> None:
        try:
            parsed = _parsed(url)
        except (exc.ArgumentError, ValueError):
            parsed = URL.create("unknown")
        self.place = parsed.set(query={}).render_as_string()
        """The address without its password."""
        self._turn: Callable[[], AbstractContextManager[None]] = nullcontext
        self._reserve: Reserve | None = None
        self.troubled = False
        """Whether a write has failed for a reason that may pass, and no check has passed since."""
        self.is_sqlite = parsed.drivername in ("sqlite", "sqlite+pysqlite")
        if self.is_sqlite:
            self._engine = _sqlite(parsed)
            file = Path(str(parsed.database))
            if not read_only:
                event.listen(self._engine, "connect", _prepare_to_write)
                self._turn = Turns(file, _TURN_SECONDS).take
                self._reserve = Reserve(file)
                _make_private(file)
            elif not file.is_file():
                raise InputError(f"There is no database at {file.resolve()}.")
        elif parsed.get_backend_name() in ("postgresql", "postgres"):
            self._engine = _postgresql(parsed)
        else:
            raise InputError(
                "The database must be sqlite:///FILE or postgresql://USER:PASSWORD@HOST/NAME."
            )

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A view of one moment, which blocks nobody."""
        with self._engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                connection.execution_options(isolation_level="REPEATABLE READ")
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction. Select `with_for_update` whatever a decision in it rests on."""
        try:
            with self._turn(), self._transaction() as connection:
                yield connection
        except UNAVAILABLE:
            self.troubled = True
            raise

    def free(self, deletion: Callable[[Connection], object]) -> None:
        """A transaction that makes room. On a full disk it is repeated with the reserve's."""
        try:
            with self.write() as connection:
                deletion(connection)
        except exc.OperationalError:
            if self._reserve is None:
                raise
            with self._turn():
                self._reserve.release()
                try:
                    self._empty_log()
                    with self._transaction() as connection:
                        deletion(connection)
                    self._empty_log()
                finally:
                    self._reserve.fill(sparing=False)

    def tend(self) -> None:
        """Keep the reserve whole, and give back the room of the write-ahead log if it is short."""
        if self._reserve is not None and (self.troubled or self._reserve.wants_care()):
            with self._turn():
                self._empty_log()
                self._reserve.fill(sparing=True)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        with self._engine.begin() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def _empty_log(self) -> None:
        """Move SQLite's log into its file. Only then does either of them shrink."""
        with suppress(exc.OperationalError), self._engine.connect() as connection:
            connection.exec_driver_sql("PRAGMA busy_timeout = 200")
            try:
                connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").all()
            finally:
                connection.exec_driver_sql(f"PRAGMA busy_timeout = {1000 * _BUSY_SECONDS}")

    def close(self) -> None:
        """Close the idle connections."""
        self._engine.dispose()


def _parsed(url: str) -> URL:
    """Also take what libpq does, several hosts or a socket's folder, and any @ in a password."""
    if (parts := _ADDRESS.fullmatch(url)) is None:
        return make_url(url)
    scheme, user, password, hosts, rest = parts.groups()
    who = "" if user is None else quote(user, safe="%")
    who += "" if password is None else f":{quote(password, safe='%')}"
    start = f"{scheme}{who}@" if who else scheme
    if "," not in hosts and "%" not in hosts:
        return make_url(f"{start}{hosts}{rest or ''}")
    places = [re.findall(r"^\[?(.*?)\]?(?::(\d*))?$", host)[0] for host in hosts.split(",")]
    listed = {"host": ",".join(unquote(host) for host, _ in places)}
    if any(port for _, port in places):
        listed["port"] = ",".join(port or "5432" for _, port in places)
    return make_url(f"{start}{rest or ''}").update_query_dict(listed)


def _make_private(file: Path) -> None:
    """It holds the webhooks' secrets. SQLite gives the files beside it the same mode."""
    with suppress(OSError):
        file.touch(0o600, exist_ok=False)
    for ending in ("", "-wal", "-shm"):
        with suppress(OSError):
            Path(f"{file.resolve()}{ending}").chmod(0o600)


def _sqlite(url: URL) -> Engine:
    if url.database in (None, "", ":memory:") or url.query.get("mode") == "memory":
        raise InputError("A database in memory would lose every experiment. Name a file.")
    # The driver's own transaction handling is turned off, as it leaves out SELECT and DDL.
    arguments = {"timeout": _BUSY_SECONDS, "isolation_level": None}
    return create_engine(url, connect_args=arguments, **_POOL)


def _prepare_to_write(connection: sqlite3.Connection, _: object) -> None:
    if connection.execute("PRAGMA journal_mode").fetchone() != ("wal",):
        _start_log(connection)
    connection.execute("PRAGMA synchronous = FULL")
    connection.execute("PRAGMA fullfsync = ON")
    connection.execute("PRAGMA secure_delete = FAST")  # Or deleting would write as much again.
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")


def _start_log(connection: sqlite3.Connection) -> None:
    """Switch a new file to write-ahead logging, which does not wait for other processes itself."""
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            connection.execute("PRAGMA auto_vacuum = FULL")
            connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)


def _postgresql(url: URL) -> Engine:
    patience = {"connect_timeout": "5", "keepalives_idle": "10", "tcp_user_timeout": "20000"}
    query = {**patience, **url.query, "client_encoding": "utf8"}
    url = url.set(drivername="postgresql+psycopg", query=query)
    try:
        engine = create_engine(url, pool_pre_ping=True, isolation_level="READ COMMITTED", **_POOL)
    except ImportError:
        raise InputError("PostgreSQL needs an extra: pip install 'perp-ope[postgres]'.") from None

    @event.listens_for(engine, "connect")
    def prepare(connection: Any, _: object) -> None:
        if (found := connection.info.parameter_status("server_encoding")) not in _ENCODINGS:
            raise InputError(
                f"The database's encoding is {found}, which cannot hold every name. Make one "
                "with: createdb --encoding=UTF8 --template=template0 NAME"
            )
        connection.execute(
            "SELECT set_config('synchronous_commit', 'on', false)"
            " WHERE current_setting('synchronous_commit') = 'off'"
        )
        # A host that vanishes inside a transaction must not hold an experiment's lock for long.
        connection.execute("SET idle_in_transaction_session_timeout = '60s'")
        connection.execute(f"SET lock_timeout = '{_BUSY_SECONDS}s'")
        connection.commit()

    @event.listens_for(engine, "handle_error")
    def reconnect(context: ExceptionContext) -> None:
        # psycopg calls these internal errors, though a new connection may well succeed.
        if getattr(cause := context.original_exception, "sqlstate", None) in _PASSING:
            context.is_disconnect = True
            raise exc.OperationalError(None, None, cause, connection_invalidated=True)

    return engine
