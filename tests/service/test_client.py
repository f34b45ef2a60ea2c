"""The client's retries, against a transport that fails as it is told to."""

import json
import math
import ssl
import tempfile
import time
from email.utils import formatdate

import httpx
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from perp_service import Client, ServiceError, client, work


@pytest.fixture
def scripted(monkeypatch):
    """Make a client that meets these outcomes in turn. Give it, its requests and its pauses."""
    requests, pauses = [], []
    monkeypatch.setattr(client.time, "sleep", pauses.append)

    def make(*outcomes, **options):
        def answer(request):
            requests.append(request)
            outcome = outcomes[len(requests) - 1]
            if isinstance(outcome, Exception):
                raise outcome
            return outcome

        made = Client(**options)
        made._http._transport, made._http._mounts = httpx.MockTransport(answer), {}
        return made, requests, pauses

    return make


MADE = httpx.Response(201, json={"id": "made"})


def test_an_upload_is_repeated_whole_and_with_one_key(scripted, tmp_path):
    (tmp_path / "log.csv").write_text("the whole file")
    busy = httpx.Response(503, headers={"Retry-After": "7"})
    made, requests, pauses = scripted(httpx.ReadError("lost"), busy, MADE, token="t")
    assert made.upload(tmp_path / "log.csv") == "made"
    assert [b"the whole file" in request.content for request in requests] == [True] * 3
    assert len({request.headers["idempotency-key"] for request in requests}) == 1
    assert requests[0].headers["authorization"] == "Bearer t"
    assert pauses[0] < 1 < 7 <= pauses[1]


def test_a_refusal_is_not_repeated_and_patience_runs_out(scripted):
    made, requests, _ = scripted(httpx.Response(422), httpx.ReadError("lost"), patience=0)
    with pytest.raises(ServiceError) as raised:
        made.stop("a/../b")
    assert (raised.value.status, len(requests)) == (422, 1)
    assert requests[0].url.raw_path == b"/v1/experiments/a%2F..%2Fb/stop"
    with pytest.raises(httpx.ReadError):
        made.stop("a")


def test_a_long_wait_is_not_silent(scripted, caplog):
    made, _, _ = scripted(httpx.ConnectError("refused"), MADE)
    made.stop("a")
    assert caplog.messages == ["http://127.0.0.1:8000/v1/ failed, and will be tried again: refused"]


@pytest.mark.parametrize("body", [b"{}", b'{"title": "No"}', b"[1]", b"<html>"])
def test_a_gateways_problem_may_lack_anything(scripted, body):
    headers = {"Content-Type": "application/problem+json"}
    made, _, _ = scripted(httpx.Response(403, content=body, headers=headers))
    with pytest.raises(ServiceError, match=r"403: (Forbidden|No)"):
        made.stop("a")


def test_retry_after_may_be_a_date(scripted):
    date = formatdate(time.time() + 100, usegmt=True)
    made, _, pauses = scripted(httpx.Response(503, headers={"Retry-After": date}), MADE)
    made.stop("a")
    assert 90 < pauses[0] < 130


def test_a_refused_certificate_is_not_tried_again(scripted):
    failure = httpx.ConnectError("certificate verify failed")
    failure.__cause__ = ssl.SSLCertVerificationError()
    made, _, pauses = scripted(failure, MADE)
    with pytest.raises(httpx.ConnectError):
        made.stop("a")
    assert pauses == []


def test_a_redirect_is_named_and_not_followed(scripted):
    made, requests, _ = scripted(httpx.Response(308, headers={"Location": "https://localhost/"}))
    with pytest.raises(ServiceError, match="Permanent Redirect to https://localhost/"):
        made.stop("a")
    assert len(requests) == 1


@pytest.mark.parametrize(
    ("host", "proxied"),
    [
        ("127.0.0.1", False),
        ("localhost", False),
        ("[::1]", False),
        ("perp.example", True),
        ("192.0.2.7", False),
        ("a.near.example", False),
    ],
)
def test_only_other_machines_are_reached_through_a_proxy(monkeypatch, host, proxied):
    """Nothing is sent."""
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:1")
    monkeypatch.setenv("no_proxy", "::1/128, 192.0.2.0/24,.near.example")
    with Client(f"http://{host}:8000") as made:
        http = made._http
        assert (http._transport_for_url(http.base_url) is not http._transport) == proxied


@pytest.mark.parametrize(
    ("reward", "outcomes"),
    [
        (1, [httpx.ConnectError("refused")]),
        (1, [httpx.Response(401)]),
        (2, [httpx.Response(422)]),
        (math.inf, []),
    ],
)
def test_episodes_that_cannot_be_handed_in_are_saved(
    scripted, monkeypatch, tmp_path, reward, outcomes
):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    lease = {"id": "ls", "policy": [], "episodes": 1, "expires_at": "2030-01-01T00:00:00Z"}
    made, requests, _ = scripted(
        httpx.Response(200, json=lease), *outcomes, httpx.Response(204), patience=0
    )
    with pytest.raises((httpx.ConnectError, ServiceError, ValueError)) as raised:
        work(made, "ex", lambda *_: pd.DataFrame({"reward": [reward]}))
    (file,) = tmp_path.iterdir()
    assert json.loads(file.read_bytes()) == {"rows": [{"reward": reward}]}
    assert raised.value.__notes__ == [
        f"The episodes are in {file}. To hand them in, PUT that file to "
        "/v1/experiments/ex/rollouts/ls"
    ]
    assert requests[-1].method == "DELETE"


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_frames_are_sent_as_rows_without_passing_ids_through_floats(scripted, frame):
    rows = [{"id": 2**62 + 1, "next": "a", "r": 0.5}, {"id": 1, "next": None, "r": 1.0}]
    made, requests, _ = scripted(MADE)
    made.create_experiment(frame(rows), states=np.arange(2), horizon=np.int64(3))
    assert json.loads(requests[0].content) == {"policies": rows, "states": [0, 1], "horizon": 3}
