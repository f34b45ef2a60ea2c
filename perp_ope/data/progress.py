"""A progress bar on standard error, for reading that takes long enough to need one."""

import time
from typing import Any, Self

from perp_ope.tuning import TUNING


class Progress:
    """One bar, which goes through named stages and leaves no trace."""

    def __init__(self, *, shown: bool) -> None:
        self._due = time.monotonic() + TUNING.progress_seconds if shown else float("inf")
        self._bar: Any = None
        self._task: Any = None
        self._stage: tuple[str, int | None] = "", None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar:
            self._bar.stop()

    def begin(self, stage: str, total: int | None) -> None:
        """Start a stage of so much work, or of an unknown amount."""
        if self._task is not None:
            self._bar.remove_task(self._task)
        self._stage, self._task = (stage, total or None), None
        self.reach(0)

    def reach(self, done: int) -> None:
        """Say how much of the stage is done."""
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import console, progress

            self._bar = progress.Progress(console=console.Console(stderr=True), transient=True)
            self._bar.start()
        if self._task is None:
            self._task = self._bar.add_task(self._stage[0], total=self._stage[1])
        self._bar.update(self._task, completed=done)
