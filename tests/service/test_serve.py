"""`perp-ope serve` as a user starts it, and what the docs say about it."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from perp_ope import InputError
from perp_service.settings import Settings, unknown_variables
from tests.service.platforms import SMALL, as_csv, play
from tests.support.paths import ROOT, TRUTH
from tests.support.programs import missing
from tests.support.serving import serving

BIN = Path(sys.executable).parent
SERVICE, OPERATING = (
    (ROOT / "docs" / f"{name}.md").read_text() for name in ("service", "operating")
)


def blocks(kind, page=SERVICE):
    return re.findall(rf"^```{kind}\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_separate_worker_finishes_rentals_on_two_server_processes(tmp_path, monkeypatch):
    monkeypatch.setenv("PERP_OPE_TOKN", "misspelt")
    with serving(tmp_path, "--workers=2") as (port, process):
        url = f"http://127.0.0.1:{port}"
        printed = run(
            sys.executable, ROOT / "examples/rentals_platform.py", f"--url={url}", "--seed=0"
        )
        (experiment,) = httpx.get(f"{url}/v1/experiments").json()["items"]
        families = list(text_string_to_metric_families(httpx.get(f"{url}/metrics").text))
    assert process.returncode == 0

    values, epsilon = TRUTH["rentals"]["values"], TRUTH["rentals"]["epsilon"]
    assert f"finished: {experiment['best']}" in printed
    assert values[experiment["best"]] >= max(values.values()) - epsilon
    samples = {sample.name: sample.value for family in families for sample in family.samples}
    assert samples["perp_ope_episodes_total"] == experiment["episodes"]
    assert all(f"`{family.name}" in OPERATING for family in families)

    lines = [json.loads(line) for line in (tmp_path / "log").read_text().splitlines()]
    assert any(line.get("method") == "PUT" and line["request_id"] for line in lines)
    (warning,) = [line for line in lines if line["level"] != "info"]
    assert "PERP_OPE_TOKN" in warning["names"]
    assert list((tmp_path / "perp-ope-data" / "scratch").iterdir()) == []


def with_curl(script, server):
    if not (shutil.which("curl") and shutil.which("jq")):
        missing("curl or jq is not installed")
    environment = os.environ | {"URL": server.url, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}
    return run("bash", "-euo", "pipefail", "-c", script, cwd=ROOT, env=environment)


@pytest.mark.slow
def test_the_walk_through_prints_what_the_page_shows(server):
    assert with_curl("".join(blocks("sh")) + 'rm -r "$WORK"', server) in blocks("text")


@pytest.mark.slow
def test_the_readmes_example(server):
    (script,) = [b for b in blocks("sh", (ROOT / "README.md").read_text()) if "curl" in b]
    assert with_curl(script, server) == "surge_and_clear\n"


@pytest.mark.slow
def test_the_clients_example_runs_without_the_servers_packages(server, tmp_path):
    (example,) = [block for block in blocks("text") if "import Client" in block]
    example = example.replace("http://127.0.0.1:8000", server.url)
    example = example.replace("...  #", "return platform(policy, episodes)  #")
    (tmp_path / "log.csv").write_bytes(as_csv(play(None, 200)))
    (tmp_path / "policies.csv").write_bytes(as_csv(SMALL["policies"]))
    program = (
        f"from tests.service.platforms import play as platform\n{example}"
        "import sys\nprint(result['recommended'], outcome['status'],"
        "*{'fastapi', 'sqlalchemy', 'numpy', 'perp_ope'} & set(sys.modules))"
    )
    printed = run(
        sys.executable, "-c", program, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT)}
    )
    assert printed == "busy_premium finished\n"
    assert (tmp_path / "collected.csv").exists()


@pytest.mark.slow
def test_it_will_not_listen_beyond_loopback_without_a_token(tmp_path):
    command = [BIN / "perp-ope", "serve", "--host=0.0.0.0"]
    environment = os.environ | {"PERP_OPE_TOKEN": " "}
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=60,
        check=False,
    )
    assert done.returncode == 2
    assert "PERP_OPE_TOKEN" in done.stderr
    assert "Traceback" not in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "name", ["PERP_OPE_MAX_STATES", "PERP_OPE_LEASE_SECONDS", "PERP_OPE_MEMORY_LIMIT"]
)
@pytest.mark.parametrize("text", ["0", "nan", "many"])
def test_a_bad_setting_is_named(name, text):
    with pytest.raises(InputError, match=name):
        Settings.from_environment({name: text})


def test_a_misspelt_setting_is_noticed():
    right = ["PATH", "PERP_OPE_DATABASE", "PERP_OPE_MAX_ROWS", "PERP_OPE_MAX_BODY_BYTES"]
    wrong = ["PERP_OPE_DATABASE_URL", "PERP_OPE_LIMITS"]
    assert unknown_variables(dict.fromkeys(right + wrong, "1")) == wrong


def test_every_setting_is_documented_with_its_default():
    defaults = Settings().model_dump(exclude={"limits"})
    defaults |= {f"max_{name}": most for name, most in asdict(Settings().limits).items()}
    documented = dict(re.findall(r"^\| `PERP_OPE_(\w+)` \| (.*?) \|", OPERATING, re.MULTILINE))
    assert set(documented) == {name.upper() for name in defaults}
    for name, default in defaults.items():
        if isinstance(default, int | float):
            assert float(documented[name.upper()].replace(",", "")) == default, name
