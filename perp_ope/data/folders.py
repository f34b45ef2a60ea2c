"""The data files that a folder or a glob stands for."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

from perp_ope.core.labels import natural
from perp_ope.errors import InputError

_VERSIONED = {"_delta_log": "Delta", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}
"""What marks a table whose folder also keeps the files of its earlier versions."""
_MARKER = re.compile(r"_(?:SUCCESS|(?:common_)?metadata|(?:started|committed)_\w+)")


def data_files(path: Path) -> list[Path]:
    """In natural order, without the markers and unfinished parts that writers leave beside them."""
    root = next(folder for folder in (path, *path.parents) if folder.is_dir())
    if root == path:
        found = list(_walk(root))
    else:
        # A folder that exists is meant as it is written, even with brackets in its name.
        pattern = str(path.relative_to(root))
        names = glob.glob(pattern, root_dir=root, recursive=True)  # noqa: PTH207
        found = [root / name for name in names if not any(map(_is_hidden, Path(name).parts))]
    files = sorted(filter(Path.is_file, found), key=lambda file: natural(str(file)))
    check_unversioned(files)
    return files


def is_marker(file: Path) -> bool:
    """Whether Spark and its kin leave a file of this name beside the parts of a table."""
    return _MARKER.fullmatch(file.name) is not None


def check_unversioned(files: Iterable[Path]) -> None:
    """Refuse the parts of a table that keeps its earlier versions."""
    for folder in {folder for file in files for folder in file.absolute().parents}:
        for mark, kind in _VERSIONED.items():
            if any(folder.glob(mark)):
                raise InputError(
                    f"{folder} is a table in the {kind} format, whose files include rows that were "
                    "since changed or deleted. Export it, or read it with its own library and "
                    "pass the frame."
                )


def partition_of(file: Path) -> dict[str, str]:
    """The `key=value` folders that a file lies in."""
    pairs = (folder.split("=", 1) for folder in file.parts[:-1] if "=" in folder)
    return {
        key: "" if text == "__HIVE_DEFAULT_PARTITION__" else unquote(text) for key, text in pairs
    }


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _walk(root: Path) -> Iterator[Path]:
    """A linked folder is followed unless it leads back into what is being read."""
    trees = [root.resolve()]

    def is_new(folder: Path) -> bool:
        if not folder.is_symlink():
            return True
        target = folder.resolve()
        if any(target.is_relative_to(tree) or tree.is_relative_to(target) for tree in trees):
            return False
        trees.append(target)
        return True

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check the folder.")

    for here, folders, files in os.walk(root, onerror=refuse, followlinks=True):
        shown = (name for name in sorted(folders) if not _is_hidden(name))
        folders[:] = [name for name in shown if is_new(Path(here, name))]
        yield from (Path(here, name) for name in files if not _is_hidden(name))
