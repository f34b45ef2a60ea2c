"""Webhook signatures: HMAC-SHA256 of `id.timestamp.body`, keyed by the secret's UTF-8 bytes."""

import base64
import hmac
import json
import re
import time
from collections.abc import Mapping
from typing import Any


def sign(secret: str, event_id: str, timestamp: str, body: bytes) -> str:
    """The value of the `Webhook-Signature` header."""
    digest = hmac.digest(secret.encode(), f"{event_id}.{timestamp}.".encode() + body, "sha256")
    return f"v1,{base64.b64encode(digest).decode()}"


def verify_webhook(
    secret: str, headers: Mapping[str, str], body: bytes, *, tolerance: float = 300.0
) -> dict[str, Any]:
    """The event in a webhook call. Raises `ValueError` if it is forged, altered or stale."""
    found = {name.lower(): value for name, value in headers.items()}
    timestamp = found.get("webhook-timestamp", "")
    expected = sign(secret, found.get("webhook-id", ""), timestamp, body)
    if not hmac.compare_digest(expected.encode(), found.get("webhook-signature", "").encode()):
        raise ValueError("The webhook's signature does not match.")
    if not re.fullmatch("[0-9]+", timestamp) or abs(time.time() - int(timestamp)) > tolerance:
        raise ValueError(f"The webhook was not signed within {tolerance:g} seconds of now.")
    return dict(json.loads(body))
