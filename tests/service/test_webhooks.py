import base64
import hashlib
import hmac
import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from standardwebhooks import Webhook

from perp_ope import InputError
from perp_service import verify_webhook
from perp_service.jobs import webhooks
from perp_service.jobs.runner import RetryError
from perp_service.settings import Settings
from perp_service.signatures import signatures
from tests.service.platforms import ENDLESS, Run, refused
from tests.service.servers import Server, eventually

SECRET = "a secret of some length"


class Receiver(ThreadingHTTPServer):
    """Notes every connection and call, and answers with `status`."""

    status, location, connections, retry_after, dripping = 204, "", 0, "0", False

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.calls, self.host = [], f"127.0.0.1:{self.server_port}"
        self.hook = {"url": f"http://{self.host}/hook", "secret": SECRET}

    def verify_request(self, *_):
        self.connections += 1
        return True

    def events(self, status=204):
        return [json.loads(body) for answer, _, body, _ in self.calls if answer == status]


class Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body, status = self.rfile.read(int(self.headers["Content-Length"])), self.server.status
        self.send_response(status)
        self.send_header("Location", self.server.location)
        self.send_header("Retry-After", self.server.retry_after)
        with suppress(OSError):
            while self.server.dripping:
                self.send_header("Still", "here")
                self.flush_headers()
                time.sleep(0.1)
            self.end_headers()
        self.server.calls.append((status, dict(self.headers), body, time.monotonic()))

    def log_message(self, *_):
        pass


@contextmanager
def receiving():
    with Receiver() as receiver:
        threading.Thread(target=receiver.serve_forever, args=(0.02,)).start()
        try:
            yield receiver
        finally:
            receiver.dripping = False
            receiver.shutdown()


@pytest.mark.slow
def test_calls_are_signed_retried_and_outlive_a_crash_and_follow_no_redirect(tmp_path):
    with (
        receiving() as receiver,
        receiving() as elsewhere,
        Server(tmp_path, webhook_hosts=receiver.host, webhook_retry_seconds=0.2) as server,
    ):
        unlisted = server.http.post("/v1/experiments", json=ENDLESS | {"webhook": elsewhere.hook})
        assert "PERP_OPE_WEBHOOK_HOSTS" in refused(unlisted, 422)

        receiver.status, receiver.location = 307, elsewhere.hook["url"]
        run = Run(server.http, webhook=receiver.hook)
        eventually(lambda: len(receiver.calls) >= 4)
        assert receiver.calls[3][3] - receiver.calls[2][3] > 0.7, "the waits double"
        server.kill()
        receiver.status = 204
        server.start()
        (first,) = eventually(receiver.events)
        assert all(event == first for event in receiver.events(307))

        run.answer(run.lease())
        eventually(lambda: len(receiver.events()) == 2)
        server.http.post(f"{run.path}/stop")
        eventually(lambda: len(receiver.events()) == 3)
        assert [(e["type"], e["round"], e["status"]) for e in receiver.events()] == [
            ("rollouts.wanted", 1, "running"),
            ("rollouts.wanted", 2, "running"),
            ("experiment.ended", 2, "stopped"),
        ]
        assert elsewhere.connections == 0
        shown = server.http.get(run.path).text + server.http.get("/v1/experiments").text
        assert SECRET not in shown + json.dumps(server.log())

    for _, headers, body, _ in receiver.calls:
        signed = f"{headers['Webhook-Id']}.{headers['Webhook-Timestamp']}.".encode() + body
        digest = hmac.new(SECRET.encode(), signed, hashlib.sha256).digest()
        assert headers["Webhook-Signature"] == "v1," + base64.b64encode(digest).decode()
        assert verify_webhook(SECRET, headers, body)["experiment"] == run.id


@pytest.mark.slow
def test_standard_webhooks_slow_receivers_and_gone_ones(tmp_path):
    secret = "whsec_" + base64.b64encode(bytes(range(24))).decode()
    with (
        receiving() as receiver,
        receiving() as slow,
        Server(tmp_path, webhook_hosts=f"{receiver.host},{slow.host}") as server,
    ):
        slow.dripping = True
        for _ in range(6):
            Run(server.http, webhook=slow.hook)
        eventually(lambda: slow.connections >= 6)
        hook = receiver.hook | {"secret": secret}
        run = Run(server.http, webhook=hook)
        ((_, headers, body, _),) = eventually(lambda: receiver.calls)
        assert Webhook(secret).verify(body, headers) == verify_webhook(secret, headers, body)

        Run(server.http, webhook=hook | {"signature": "raw"})
        ((_, headers, body, _),) = eventually(lambda: receiver.calls[1:])
        signed = f"{headers['Webhook-Id']}.{headers['Webhook-Timestamp']}.".encode() + body
        digest = hmac.digest(secret.encode(), signed, "sha256")
        assert headers["Webhook-Signature"] == "v1," + base64.b64encode(digest).decode()

        receiver.status = 410
        run.answer(run.lease())
        eventually(lambda: any("dropped" in line["message"] for line in server.log()))
        server.http.post(f"{run.path}/stop")
        eventually(lambda: any("Timeout" in line.get("cause", "") for line in server.log()))
        assert len(receiver.calls) == 3


def test_a_receiver_may_ask_for_a_longer_wait():
    with receiving() as receiver:
        receiver.status, receiver.retry_after = 429, "120"
        with pytest.raises(RetryError) as raised:
            webhooks._post(receiver.hook, Settings(webhook_hosts=receiver.host), "id", b"{}")
    assert raised.value.seconds == 120


def test_a_host_that_has_left_the_list_is_not_called():
    with receiving() as receiver:
        with pytest.raises(RetryError, match="may not go"):
            webhooks._post(receiver.hook, Settings(), "id", b"{}")
        assert receiver.connections == 0


LISTED = Settings(webhook_hosts="Hooks.example, pinned.example:8443 [::1]:9")


@pytest.mark.parametrize(
    "url", ["https://HOOKS.example/a?b", "https://pinned.example:8443/", "http://[::1]:9/"]
)
def test_listed_hosts_pass(url):
    assert webhooks.allowed_url(url, LISTED).host in url.lower()


@pytest.mark.parametrize(
    "url",
    [
        "https://pinned.example/",
        "https://hooks.example.other.example/",
        "https://sub.hooks.example/",
        "https://hooks.example@other.example/",
        "https://other.example\\@hooks.example/",
        "https://other.example#hooks.example",
        "https://hooks.example:99999/",
        "ftp://hooks.example/",
        "hooks.example",
        "http://[",
        "",
    ],
)
def test_other_addresses_are_refused_from_their_text_alone(url):
    with pytest.raises(InputError):
        webhooks.allowed_url(url, LISTED)


@pytest.mark.parametrize(
    ("age", "secret", "body"), [(600, SECRET, b"{}"), (0, "x", b"{}"), (0, SECRET, b"[]")]
)
def test_a_stale_forged_or_altered_call_does_not_verify(age, secret, body):
    stamp = str(int(time.time()) - age)
    headers = {"webhook-id": "1", "webhook-timestamp": stamp}
    with pytest.raises(ValueError, match="webhook"):
        verify_webhook(
            SECRET, headers | {"webhook-signature": signatures(secret, "1", stamp, b"{}")[0]}, body
        )
