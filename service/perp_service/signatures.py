"""Webhook signatures: HMAC-SHA256 of `id.timestamp.body`, as in Standard Webhooks."""

import base64
import hmac
import json
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any


def signatures(secret: str, event_id: str, timestamp: str, body: bytes) -> list[str]:
    """Keyed by the secret's UTF-8 bytes and, for `whsec_` and base64, also by what that encodes."""
    keys = [secret.encode()]
    if (encoded := secret.removeprefix("whsec_")) != secret:
        with suppress(ValueError):
            keys.append(base64.b64decode(encoded + "=="))
    message = f"{event_id}.{timestamp}.".encode() + body
    digests = (hmac.digest(key, message, "sha256") for key in keys if key)
    return [f"v1,{base64.b64encode(digest).decode()}" for digest in digests]


def verify_webhook(
    secret: str, headers: Mapping[str, str], body: bytes, *, tolerance: float = 300.0
) -> dict[str, Any]:
    """The event in a webhook call. Raises `ValueError` if it is forged, altered or stale."""
    found = {name.lower(): value for name, value in headers.items()}
    timestamp = found.get("webhook-timestamp", "")
    expected = signatures(secret, found.get("webhook-id", ""), timestamp, body)
    offered = found.get("webhook-signature", "").encode().split()
    if not any(hmac.compare_digest(own.encode(), other) for own in expected for other in offered):
        raise ValueError("The webhook's signature does not match.")
    if not re.fullmatch("[0-9]+", timestamp) or abs(time.time() - int(timestamp)) > tolerance:
        raise ValueError(f"The webhook was not signed within {tolerance:g} seconds of now.")
    return dict(json.loads(body))
