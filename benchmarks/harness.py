"""What the benchmarks share: the quick switch, the platforms, and their pages of figures."""

import argparse
import os
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from tests.support.paths import ROOT

PAGES = ROOT / "docs" / "benchmarks"
IMAGES = ROOT / "docs" / "images"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def publish(name: str, measure: Callable[[bool], str]) -> None:
    """Run `measure(quick)` and print its Markdown. A full run also rewrites its page."""
    parser = argparse.ArgumentParser(prog=f"python -m benchmarks.{name}")
    parser.add_argument("--quick", action="store_true", help="a small run that only prints")
    quick = parser.parse_args().quick
    text = f"{measure(quick).strip()}\n\n`{parser.prog}`, on {_hardware()}."
    print(text)
    if quick:
        return
    (PAGES / f"{name}.md").write_text(re.sub(r"(?m)^#(#+ )", r"\1", text) + "\n", encoding="utf-8")


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores ({processor}), Python {platform.python_version()}"
