"""A client for the service. It needs only httpx, and every call in it is safe to retry."""

import ipaddress
import json
import logging
import math
import os
import random
import secrets
import ssl
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import Path
from typing import Any, Literal, Self
from urllib.parse import quote
from urllib.request import getproxies, proxy_bypass

import httpx

from perp_service.loopback import is_loopback

Json = dict[str, Any]
Collection = Literal["datasets", "evaluations", "learnings", "experiments"]
_TRANSIENT = (429, 502, 503, 504)
_log = logging.getLogger(__name__)


class ServiceError(Exception):
    """The service refused a request. `problem` is its RFC 9457 document."""

    def __init__(self, problem: Json) -> None:
        super().__init__(problem)
        self.problem = problem
        self.status: int = problem["status"]

    def __str__(self) -> str:
        return f"{self.status}: {self.problem['detail']}"


@dataclass(frozen=True)
class Lease:
    """A request to play `policy`, rows of step, state, action and probability, `episodes` times.

    In robust mode, draw one of `shares` for each episode and follow its rows to the end.
    """

    id: str
    experiment: str
    policy: list[Json]
    episodes: int
    expires_at: datetime
    shares: dict[str, float] | None = None


class Client:
    """A connection to one service. The token defaults to `PERP_OPE_TOKEN`.

    A call that meets a network fault or a busy service is repeated for up to `patience` seconds.
    A table is a dataset id, a list of ids, a `Path` to upload, a frame, or a list of dicts.
    """

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        token: str | None = None,
        timeout: float = 120.0,
        patience: float = 300.0,
    ) -> None:
        token = (os.environ.get("PERP_OPE_TOKEN", "") if token is None else token).strip()
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        headers["User-Agent"] = "perp-ope-client"
        base = httpx.URL(f"{url.rstrip('/')}/v1")
        # Unless it is given a transport, httpx reads the proxy variables itself. It would send
        # loopback calls through HTTP_PROXY, and cannot read a network in NO_PROXY.
        proxy = _proxy_for(base)
        # Loading the certificates is slow, and plain HTTP needs none: that context trusts nobody.
        verify = base.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self._http = httpx.Client(
            base_url=base,
            headers=headers,
            timeout=timeout,
            transport=httpx.HTTPTransport(verify=verify),
            mounts={"all://": httpx.HTTPTransport(proxy=proxy)} if proxy else None,
        )
        self._patience = patience

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def upload(self, path: str | os.PathLike[str]) -> str:
        """Store a log, counts or policies, and give the dataset's id."""
        with Path(path).open("rb") as file:
            files = {"file": (Path(path).name, file)}
            return str(self._send("POST", "/datasets", files=files, headers=_key()).json()["id"])

    def evaluate(self, logs: Any, policies: Any = None, **options: Any) -> Json:
        """Wait for the result, which is as `perp_ope.evaluate(...).to_dict()` gives it."""
        return dict(self._analyse("evaluations", logs, policies, options)["result"])

    def learn(
        self,
        logs: Any,
        policies: Any = None,
        *,
        save: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Json:
        """Wait for a learnt policy, as `perp_ope.learn(...).to_dict()` gives it.

        Args:
            logs: The episodes to learn from, some of which are held out to measure the gain.
            policies: The reference's rules, unless `reference` names an action.
            save: A file to write the policy to.
            **options: Any other arguments of `perp_ope.learn`.

        Returns:
            `policy`, whose rows serve as the `policies` of `evaluate` and `create_experiment`,
            and `evaluation`, which is of that policy on the held-out episodes.
        """
        learning = self._analyse("learnings", logs, policies, options)
        if save is not None:
            self._download(_path("learnings", learning["id"], "policy"), save)
        return dict(learning["result"])

    def create_experiment(self, policies: Any, **options: Any) -> str:
        """Start an experiment with the arguments of `perp_ope.Experiment`, and give its id."""
        return str(self._post("/experiments", {"policies": policies, **options}).json()["id"])

    def experiment(self, experiment: str) -> Json:
        """What an experiment knows so far."""
        return dict(self._send("GET", _path("experiments", experiment)).json())

    def lease(
        self, experiment: str, client: str, *, max_episodes: int | None = None
    ) -> Lease | None:
        """Wait for work. None once the experiment is over."""
        ask = {"client": client, "max_episodes": max_episodes}
        while True:
            response = self._post(_path("experiments", experiment, "rollouts"), ask, allow=410)
            if response.status_code == 410:
                return None
            if response.status_code == 200:
                found = response.json()
                expiry = datetime.fromisoformat(found["expires_at"])
                asked = found["policy"], found["episodes"], expiry, found.get("shares")
                return Lease(found["id"], experiment, *asked)
            time.sleep(retry_after(response, 1.0) * random.uniform(0.5, 1.0))

    def submit(self, lease: Lease, rows: Any) -> Json:
        """Answer a lease with log or count rows: a list of dicts, a frame, or a `Path`."""
        if isinstance(rows, Path):
            content, kind = rows.read_bytes(), "text/csv"
        else:
            content, kind = encode({"rows": rows}), "application/json"
        response = self._send("PUT", _place(lease), content=content, headers={"Content-Type": kind})
        return dict(response.json())

    def release(self, lease: Lease) -> None:
        """Give a lease back, so that its episodes are offered again at once."""
        # It would expire anyway, so a worker that is shutting down does not wait long for this.
        self._send("DELETE", _place(lease), patience=5.0)

    def stop(self, experiment: str) -> Json:
        """End an experiment, and give what it knows."""
        return dict(self._send("POST", _path("experiments", experiment, "stop")).json())

    def pause(self, experiment: str) -> Json:
        """Give all of a live experiment's users the reference, until `resume`."""
        return dict(self._send("POST", _path("experiments", experiment, "pause")).json())

    def resume(self, experiment: str) -> Json:
        """End a pause."""
        return dict(self._send("POST", _path("experiments", experiment, "resume")).json())

    def set_traffic(self, experiment: str, traffic: float) -> Json:
        """Change the share of a live experiment's new episodes that are enrolled."""
        path = _path("experiments", experiment, "traffic")
        return dict(self._post(path, {"traffic": traffic}).json())

    def decide(self, experiment: str, episode: object, step: int, state: object = None) -> Json:
        """Have the service make a live decision. `Live` makes them without a call."""
        ask = {"episode": episode, "step": step, "state": state}
        return dict(self._post(_path("experiments", experiment, "decisions"), ask).json())

    def send_events(
        self, experiment: str, events: Sequence[Json], *, dropped: Json | None = None
    ) -> list[Json]:
        """Report live events, and give each one's fate."""
        body = {"events": events, "dropped": dropped}
        return list(self._post(_path("experiments", experiment, "events"), body).json()["events"])

    def assignment(self, experiment: str, *, etag: str | None = None) -> Json | None:
        """All that is needed to decide locally, or None if it still has this `etag`."""
        path, headers = _path("experiments", experiment, "assignment"), {"If-None-Match": etag}
        response = self._send("GET", path, allow=304, headers=headers if etag else None)
        return None if response.status_code == 304 else dict(response.json())

    def retry(self, experiment: str) -> Json:
        """Have an experiment planned again after an `error`, and give what it knows."""
        return dict(self._send("POST", _path("experiments", experiment, "retry")).json())

    def download_log(self, experiment: str, path: str | os.PathLike[str]) -> None:
        """Save all that an experiment has collected as CSV, whole or not at all."""
        self._download(_path("experiments", experiment, "log"), path)

    def download_policy(self, experiment: str, path: str | os.PathLike[str]) -> None:
        """Save the reference and an experiment's pick so far as a policy file."""
        self._download(_path("experiments", experiment, "policy"), path)

    def items(self, collection: Collection) -> Iterator[Json]:
        """Every dataset, evaluation, learning or experiment, newest first."""
        cursor: Json = {}
        while True:
            page = self._send("GET", _path(collection), params=cursor).json()
            yield from page["items"]
            if page["next"] is None:
                return
            cursor = {"after": page["next"]}

    def delete(self, collection: Collection, identifier: str) -> None:
        """Delete one, if it is still there."""
        self._send("DELETE", _path(collection, identifier), allow=404)

    def _download(self, path: str, file: str | os.PathLike[str]) -> None:
        part = Path(f"{file}.{secrets.token_hex(4)}.part")
        try:
            self._send("GET", path, save=part)
            part.replace(file)
        finally:
            part.unlink(missing_ok=True)

    def _analyse(self, collection: Collection, logs: Any, policies: Any, options: Json) -> Json:
        body = {"logs": logs, **({} if policies is None else {"policies": policies}), **options}
        wait = {"wait": min(30.0, (self._http.timeout.read or 60.0) / 2)}
        found: Json = self._post(_path(collection), body, params=wait).json()
        while found["status"] == "running":
            found = self._send("GET", _path(collection, found["id"]), params=wait).json()
        if found["status"] == "failed":
            raise ServiceError(found["error"])
        return found

    def _post(self, path: str, body: Json, **options: Any) -> httpx.Response:
        content = encode(body, self)
        headers = {"Content-Type": "application/json"} | _key()
        return self._send("POST", path, content=content, headers=headers, **options)

    def _send(
        self,
        method: str,
        path: str,
        *,
        allow: int = 0,
        save: Path | None = None,
        patience: float = math.inf,
        **options: Any,
    ) -> httpx.Response:
        deadline, pause = None, 0.05
        while True:
            try:
                response = self._attempt(method, path, save, options)
            except (httpx.UnsupportedProtocol, httpx.LocalProtocolError):
                raise
            except httpx.TransportError as error:
                if _is_untrusted(error):
                    raise
                failure: Exception = error
                wait = pause
            else:
                if response.is_success or response.status_code == allow:
                    return response
                failure, wait = _refusal(response), max(pause, retry_after(response, 0.0))
                if response.status_code not in _TRANSIENT:
                    raise failure
            deadline = deadline or time.monotonic() + min(patience, self._patience)
            if time.monotonic() + wait > deadline:
                raise failure
            _log.warning("%s failed, and will be tried again: %s", self._http.base_url, failure)
            time.sleep(wait * random.uniform(1.0, 1.25))
            pause = min(2 * pause, 10.0)

    def _attempt(self, method: str, path: str, save: Path | None, options: Json) -> httpx.Response:
        with self._http.stream(method, path, **options) as response:
            if save is not None and response.is_success:
                with save.open("wb") as file:
                    file.writelines(response.iter_bytes())
            else:
                response.read()
        return response


def encode(body: Json, uploader: Client | None = None, *, allow_nan: bool = False) -> bytes:
    """A body as JSON. With an uploader, each `Path` in it becomes a dataset's id."""
    return json.dumps(body, default=partial(_plain, uploader), allow_nan=allow_nan).encode()


def _plain(uploader: Client | None, value: Any) -> Any:
    """Turn frames, arrays and the like into JSON's own types, without importing their libraries."""
    if isinstance(value, Path) and uploader is not None:
        return uploader.upload(value)
    if hasattr(value, "notna") and hasattr(value, "columns"):
        return value.astype(object).where(value.notna(), None).to_dict("records")
    for method in ("to_dicts", "to_pylist", "tolist", "isoformat"):
        if hasattr(value, method):
            return getattr(value, method)()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, Sequence) and not isinstance(value, bytes):
        return list(value)
    raise TypeError(f"A {type(value).__name__} cannot be sent as JSON.")


def _key() -> dict[str, str]:
    return {"Idempotency-Key": secrets.token_hex(16)}


def _path(*parts: str) -> str:
    return "".join(f"/{quote(part, safe='')}" for part in parts)


def _place(lease: Lease) -> str:
    return _path("experiments", lease.experiment, "rollouts", lease.id)


def retry_after(response: httpx.Response, default: float) -> float:
    """The seconds that `Retry-After` asks for, as a number or as a date."""
    text = response.headers.get("retry-after", "").strip()
    if text.isdecimal():
        return float(text)
    try:
        date = parsedate_to_datetime(text)
        return max(0.0, date.replace(tzinfo=date.tzinfo or UTC).timestamp() - time.time())
    except (ValueError, OverflowError):
        return default


def _is_untrusted(error: BaseException | None) -> bool:
    """Whether the server's certificate was refused, which no wait will mend."""
    while error is not None and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _proxy_for(url: httpx.URL) -> str | None:
    proxies = getproxies()
    if is_loopback(url.host) or proxy_bypass(url.netloc.decode()):
        return None
    for entry in map(str.strip, proxies.get("no", "").split(",")):
        if entry in ("*", f"{url.scheme}://{url.host}", f"all://{url.host}"):
            return None
        with suppress(ValueError):
            if ipaddress.ip_address(url.host) in ipaddress.ip_network(entry, strict=False):
                return None
    proxy = proxies.get(url.scheme) or proxies.get("all")
    return proxy if proxy is None or "://" in proxy else f"http://{proxy}"


def _refusal(response: httpx.Response) -> ServiceError:
    """A gateway's problem may lack any member, or be no JSON at all."""
    problem: Json = {}
    if response.headers.get("content-type", "").startswith("application/problem+json"):
        with suppress(ValueError, TypeError):
            problem = dict(response.json())
    detail = problem.get("detail") or problem.get("title") or response.reason_phrase
    if response.has_redirect_location:
        detail = f"{detail} to {response.headers['location']}. "
        detail += "Give the client the service's own address."
    return ServiceError(problem | {"status": response.status_code, "detail": detail})
