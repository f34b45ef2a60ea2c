"""Working files. They go under the data folder, since the system's temporary one may be memory."""

import shutil
import tempfile
import time
from contextlib import suppress
from pathlib import Path

_ABANDONED_SECONDS = 600


class WorkFolder:
    """One process's folder, which becomes the home of all its temporary files."""

    def __init__(self, data_dir: Path) -> None:
        self._root = data_dir.resolve() / "scratch"
        self._root.mkdir(exist_ok=True)
        self.path = Path(tempfile.mkdtemp(prefix="perp-ope-", dir=self._root))
        tempfile.tempdir = str(self.path)

    def tend(self) -> None:
        """Mark this folder as in use, and remove those that killed processes have left."""
        self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.path.touch()
        for folder in self._root.glob("perp-ope-*"):
            with suppress(FileNotFoundError):
                if time.time() - folder.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(folder, ignore_errors=True)

    def close(self) -> None:
        """Remove the folder."""
        tempfile.tempdir = None
        shutil.rmtree(self.path, ignore_errors=True)
