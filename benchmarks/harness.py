"""What the benchmarks share: the quick switch, the platforms, and their page of figures."""

import argparse
import fcntl
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from tests.support.paths import ROOT

PAGE = ROOT / "docs" / "benchmarks.md"
IMAGES = ROOT / "docs" / "images"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, measure: Callable[[bool], str]) -> None:
    """Run `measure(quick)` and print its Markdown. A full run also rewrites its section."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}")
    parser.add_argument("--quick", action="store_true", help="a small run that only prints")
    quick = parser.parse_args().quick
    text = f"{measure(quick).strip()}\n\n`{parser.prog}`, on {_hardware()}."
    print(text)
    if quick:
        return
    begin, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    section = f"{begin}\n{text}\n{end}"
    with PAGE.open("r+", encoding="utf-8") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        page = file.read()
        page, found = re.subn(f"{begin}.*{end}", lambda _: section, page, flags=re.DOTALL)
        file.seek(0)
        file.write(page if found else f"{page}\n{section}\n")
        file.truncate()


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}"
