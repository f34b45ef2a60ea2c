"""Faults of the machine: a full disk, a held lock, a dead parent and a cleaned folder."""

import fcntl
import os
import random
import shutil
import signal
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import pytest

from perp_service import Client, work
from tests.service.platforms import POLICIES, SMALL, Run, as_csv, episodes_in, play, refused, upload
from tests.service.servers import Server, eventually
from tests.support.serving import family, memory, serving

pytestmark = pytest.mark.slow

MB = 2**20


@pytest.fixture
def disk(tmp_path):
    """A disk of 40 MB."""
    folder = tmp_path / "disk"
    folder.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=40m", "tmpfs", folder]
    if (
        not shutil.which("mount")
        or subprocess.run(command, capture_output=True, check=False).returncode
    ):
        pytest.skip("this user may not mount a small tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(server, disk):
    """Take all the room, and also what the service gives back when it notices."""

    def take():
        with suppress(OSError), (disk / "filler").open("ab", buffering=0) as file:
            while True:
                file.write(bytes(4096))
        return server.http.post("/v1/experiments", json=SMALL).status_code == 503

    eventually(take)
    time.sleep(1.5)
    eventually(take)


def noise(size):
    return b"a,b\n" + random.Random(0).randbytes(size // 2).hex().encode()


def test_a_full_disk_is_a_passing_fault(tmp_path, disk):
    with Server(tmp_path, data_dir=disk) as server, ThreadPoolExecutor() as pool:
        http, run, played = server.http, Run(server.http, SMALL), []
        logs, first = upload(http, as_csv(play(None, 5000))), run.lease(max_episodes=5)
        played.append(play(first["policy"], 5))
        assert run.put(first, content=as_csv(played[0])).is_success
        lease = run.lease("w", max_episodes=5)
        fill(server, disk)

        evaluation = {
            "json": {"logs": logs, "policies": POLICIES},
            "headers": {"Idempotency-Key": "k"},
        }
        for response in (
            run.put(lease, content=as_csv(play(lease["policy"], 5))),
            http.post("/v1/datasets", files={"file": noise(2 * MB)}),
            http.get("/healthz"),
        ):
            assert "disk is full" in refused(response, 503)
        assert http.post("/v1/evaluations?wait=0.5", **evaluation).status_code in (202, 503)
        assert episodes_in(run.log()) == episodes_in(played[0])

        def platform(policy, episodes):
            played.append(play(policy, episodes, len(played)))
            return played[-1]

        with Client(server.url, patience=90) as client:
            working = pool.submit(work, client, run.id, platform, name="w")
            eventually(lambda: len(played) > 1)
            (disk / "filler").unlink()
            result = working.result()
        assert (result["status"], result["best"]) == ("finished", "busy_premium")
        assert result["episodes"] == sum(episodes_in(rows).total() for rows in played)
        assert http.post("/v1/evaluations", **evaluation).status_code == 201
        assert http.get("/healthz").status_code == 200
        assert [line for line in server.log() if line["level"] == "error"] == []


def test_room_is_made_by_deleting_and_a_failed_upload_holds_none(tmp_path, disk):
    with Server(tmp_path, data_dir=disk) as server:
        http = server.http
        # It fits in the working folder, but not a second time in the database.
        refused(http.post("/v1/datasets", files={"file": noise(22 * MB)}), 503)
        eventually(lambda: shutil.disk_usage(disk).free > 28 * MB)
        large = upload(http, noise(12 * MB))
        upload(http, noise(3 * MB))
        fill(server, disk)
        assert http.delete(f"/v1/datasets/{large}").status_code == 204
        eventually(
            lambda: shutil.disk_usage(disk).free > 6 * MB and http.get("/healthz").is_success
        )
        upload(http, noise(2 * MB))


def test_an_evaluation_waits_for_room_to_work_in(tmp_path, disk):
    with Server(tmp_path, data_dir=disk, database=f"sqlite:///{tmp_path}/apart.db") as server:
        request = {"logs": upload(server.http, as_csv(play(None, 50))), "policies": POLICIES}
        with suppress(OSError):
            (disk / "filler").write_bytes(bytes(41 * MB))
        where = server.http.post("/v1/evaluations?wait=0", json=request).headers["location"]
        eventually(lambda: 'kind="evaluate",outcome="retry"' in server.http.get("/metrics").text)
        (disk / "filler").unlink()
        assert server.http.get(where, params={"wait": 60}).json()["status"] == "done"


def test_a_lock_that_another_process_holds_gives_503_and_delays_no_shutdown(tmp_path):
    with Server(tmp_path) as server, (tmp_path / "perp-ope.db-lock").open() as lock:
        run = Run(server.http)
        fcntl.flock(lock, fcntl.LOCK_EX)
        refused(run.ask(), 503)
        assert run.state()["status"] == "running"
        server.process.terminate()
        server.process.join(60)
        assert server.process.exitcode == 0


def test_workers_outlive_their_metrics_folder_but_not_their_parent(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    with serving(tmp_path, "--workers=2") as (port, process):
        url = f"http://127.0.0.1:{port}"
        (folder,) = (tmp_path / "temporary").glob("perp-ope-metrics-*")
        shutil.rmtree(folder, ignore_errors=True)
        assert httpx.get(f"{url}/metrics").status_code == 200
        counted = 'perp_ope_http_requests_total{method="GET",route="/metrics",status="200"}'
        eventually(lambda: counted in httpx.get(f"{url}/metrics").text)
        others = family(process.pid)[1:]
        os.kill(process.pid, signal.SIGKILL)
        assert len(others) >= 2
        eventually(lambda: not any(map(memory, others)))
        socket.create_server(("127.0.0.1", port)).close()
