"""The package as it is installed, away from the checkout."""

import ast
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions

import pytest

from tests.support.paths import ROOT

SOURCES = {"perp_ope": ROOT / "perp_ope", "perp_service": ROOT / "service" / "perp_service"}


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_wheel_holds_everything_and_runs_the_demo(tmp_path):
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        shipped = set(wheel.namelist())
    for package, folder in SOURCES.items():
        files = (f for f in folder.rglob("*") if f.is_file() and "__pycache__" not in f.parts)
        assert {f"{package}/{f.relative_to(folder).as_posix()}" for f in files} <= shipped
        assert f"{package}/py.typed" in shipped
    printed = python(
        "import sys, perp_ope.cli; print(perp_ope.__file__); sys.argv[1:] = ['demo']; "
        "perp_ope.cli.main()",
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site"), "COLUMNS": "100"},
    )
    assert printed.startswith(str(tmp_path / "site"))
    assert "A/B/n" in printed
    shown = re.search(r"```text\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    assert shown in printed


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("import perp_ope.cli", {"numpy", "pandas", "duckdb", "scipy", "fastapi"}),
        (
            "from perp_ope import *; "
            "evaluate([{'action': 'a', 'reward': 1}], [{'policy': 'p', 'action': 'a'}])",
            {"fastapi", "starlette", "httpx", "sqlalchemy", "matplotlib", "jinja2", "pyspark"},
        ),
        ("import perp_service.client", {"fastapi", "sqlalchemy", "matplotlib"}),
    ],
    ids=["command line", "library", "client"],
)
def test_heavy_packages_load_only_when_needed(code, unwanted):
    assert not unwanted & set(python(f"{code}; import sys; print(*sys.modules)").split())


def test_dependencies_are_what_the_source_imports():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    imported = set()
    for file in (file for folder in SOURCES.values() for file in folder.rglob("*.py")):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                imported.add(node.module.partition(".")[0])
    imported -= {*sys.stdlib_module_names, *SOURCES, "_typeshed", "gymnasium", "psycopg", "pyspark"}
    homes = packages_distributions()
    used = {homes[module][0].lower().replace("_", "-") for module in imported}
    # FastAPI itself imports the parser of uploads.
    assert used | {"python-multipart"} == {
        re.fullmatch(r"([\w-]+)>=[\d.]+", d)[1] for d in project["dependencies"]
    }
