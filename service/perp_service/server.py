"""Starting the service under uvicorn."""

import logging.config
import os
import signal
import socket
import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import unquote

import uvicorn

from perp_ope import InputError
from perp_service import logs
from perp_service.loopback import is_loopback
from perp_service.settings import PREFIX, Settings, unknown_variables
from perp_service.storage.database import Database
from perp_service.storage.migrate import upgrade

_log = logging.getLogger(__name__)


def serve(host: str, port: int, workers: int, overrides: Mapping[str, str]) -> None:
    """Run until SIGTERM or SIGINT. `overrides` are settings that win over the environment's."""
    # Worker processes start afresh, and find their settings in the environment.
    os.environ.update({PREFIX + name.upper(): value for name, value in overrides.items()})
    settings = Settings.from_environment()
    if not settings.tokens and not is_loopback(host):
        raise InputError(
            f"Listening on {host!r} would open the service to anyone who can reach this machine. "
            "Set PERP_OPE_TOKEN to a long random secret, or use --host 127.0.0.1."
        )
    _try_to_listen(host, port)
    logging.config.dictConfig(logs.CONFIGURATION)
    # Not an error, since Kubernetes adds such names for a service that is called perp-ope.
    if unknown := unknown_variables(os.environ):
        _log.warning("these variables are not settings, and are ignored", extra={"names": unknown})
    prepare(settings)
    # uvicorn sends itself the signal again after it has shut down. That is a success.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        if workers > 1:
            shared = stack.enter_context(
                TemporaryDirectory(prefix="perp-ope-metrics-", ignore_cleanup_errors=True)
            )
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = shared
        uvicorn.run(
            "perp_service.app:create_app",
            factory=True,
            host=host,
            port=port,
            workers=workers,
            ws="none",
            lifespan="on",
            log_config=logs.CONFIGURATION,
            access_log=False,
            server_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=round(settings.shutdown_seconds),
            timeout_worker_healthcheck=60,
        )


def prepare(settings: Settings) -> None:
    """Make the data folder, and bring the database up to date."""
    try:
        for folder in (settings.data_dir, settings.data_dir / "scratch"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"The data folder {settings.data_dir} cannot be made: {error.strerror}. "
            "Choose another with --data-dir."
        ) from None
    # Release 0.1.0 read the folder's name as part of a URL, and so cut it at ? and undid its %.
    strayed = Path(unquote(str(settings.database_file).partition("?")[0]))
    if (
        settings.database is None
        and not settings.database_file.exists()
        and Path(f"{strayed}-lock").exists()
        and strayed.is_file()
    ):
        raise InputError(
            f"This folder's database seems to be {strayed}. Move it, with its -wal file, to "
            f"{settings.database_file}."
        )
    with closing(Database(settings.database_url)) as database:
        upgrade(database)


def _try_to_listen(host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
        raise InputError(
            f"Cannot listen on {host}, port {port}: {cause}. Choose another --host or --port."
        ) from None
