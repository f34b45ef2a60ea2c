"""The examples in the manual run, and print what the manual shows."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.paths import ROOT

PAGES = [
    ROOT / "README.md",
    ROOT / "datasets" / "README.md",
    *sorted((ROOT / "docs").rglob("*.md")),
]
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)

# One process runs a page, so that its Python blocks share names and keep their place among the
# commands.
RUNNER = "import sys; from tests.test_docs import run_page; run_page(sys.argv[1])"


def run_page(page):
    names = {"__name__": "example"}
    for language, text in BLOCK.findall(Path(page).read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(text, page, "exec"), names)
            continue
        for command, shown in COMMAND.findall(text):
            done = subprocess.run(["bash", "-c", command], capture_output=True, encoding="utf-8")
            printed = " ".join((done.stdout + done.stderr).split())
            assert done.returncode == 0, f"{command}\n{done.stderr}"
            for line in shown.splitlines():
                for piece in line.split("..."):
                    assert " ".join(piece.split()) in printed, f"{command}\n{line}\n{done.stdout}"


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text(encoding="utf-8"))], ids=name
)
def test_examples(page, tmp_path):
    shutil.copytree(ROOT / "datasets", tmp_path / "datasets")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [sys.executable, "-c", RUNNER, str(page)],
        cwd=tmp_path,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT), "COLUMNS": "100"},
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
            assert anchor in slugs, f"{target}#{anchor}"
