"""Working files. They go under the data folder, since the system's temporary one may be memory."""

import secrets
import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

_ABANDONED_SECONDS = 600
_PROBE_BYTES = 2**17


class WorkFolder:
    """One process's folder, which becomes the home of all its temporary files."""

    def __init__(self, data_dir: Path) -> None:
        self._root = data_dir.resolve() / "scratch"
        self.path = self._root / f"perp-ope-{secrets.token_hex(8)}"
        with suppress(OSError):  # On a full disk it is made later.
            self.path.mkdir(mode=0o700, parents=True)
        tempfile.tempdir = str(self.path)

    def tend(self) -> None:
        """Mark this folder as in use, and remove those that killed processes have left."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.touch()
        for folder in self._root.glob("perp-ope-*"):
            with suppress(FileNotFoundError):
                if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(folder, ignore_errors=True)

    def check(self) -> None:
        """Raise if there is no room for a small file."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=self.path) as file:
            file.write(bytes(_PROBE_BYTES))

    def close(self) -> None:
        """Remove the folder."""
        tempfile.tempdir = None
        shutil.rmtree(self.path, ignore_errors=True)
