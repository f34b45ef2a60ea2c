"""A process that has done the slow imports, and forks a job process whenever it is asked to.

The server cannot do that itself, because a fork of a process with threads may deadlock.
"""

import logging.config
import os
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from typing import NoReturn

from perp_service import logs


class Nursery:
    """It ends, and takes every job process with it, when the server does, however that ends."""

    def __init__(self, main: Callable[[Connection], None]) -> None:
        self._main, self._lock = main, threading.Lock()
        self._start()

    def new_process(self) -> Connection:
        """A line to a new process, which runs `main` with the other end."""
        ours, theirs = socket.socketpair()
        with self._lock, theirs:
            try:
                socket.send_fds(self._line, [b"+"], [theirs.fileno()])
            except ConnectionError:
                self.close()
                self._start()
                socket.send_fds(self._line, [b"+"], [theirs.fileno()])
        return Connection(ours.detach())

    def close(self) -> None:
        """End it, with all that it has forked."""
        self._line.close()
        self._reap()

    def _start(self) -> None:
        self._line, theirs = socket.socketpair()
        with theirs:
            if sys.platform == "linux" and threading.active_count() == 1:
                # A copy of this process shares its memory, and need import nothing.
                if (pid := os.fork()) == 0:
                    _forget_files(theirs.fileno())
                    _tend(theirs, self._main)
                self._reap: Callable[[], object] = partial(_wait_for, pid)
                return
            names = [self._main.__module__, self._main.__name__, str(theirs.fileno())]
            self._reap = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, *names],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            ).wait


def _wait_for(pid: int) -> None:
    with suppress(ChildProcessError):
        os.waitpid(pid, 0)


def _forget_files(kept: int) -> None:
    """Let go of the server's port and locks. Their numbers stay taken, as objects own them."""
    signal.set_wakeup_fd(-1)
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in {*map(int, os.listdir("/proc/self/fd"))} - {1, 2, kept, nothing}:  # noqa: PTH208
        os.dup2(nothing, number)


def _tend(line: socket.socket, main: Callable[[Connection], None]) -> NoReturn:
    os.setpgid(0, 0)
    try:
        # A shutdown is the server's to manage: a job that died of the signal would count as failed.
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGCHLD):
            signal.signal(number, signal.SIG_IGN)
        while handles := socket.recv_fds(line, 1, 1)[1]:
            with suppress(OSError):
                if os.fork() == 0:
                    try:
                        line.close()
                        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                        main(Connection(handles[0]))
                    finally:
                        os._exit(0)
            os.close(handles[0])
    finally:
        os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)


if __name__ == "__main__":
    logging.config.dictConfig(logs.CONFIGURATION)
    _module, _name, _handle = sys.argv[1:]
    _tend(socket.socket(fileno=int(_handle)), getattr(import_module(_module), _name))
