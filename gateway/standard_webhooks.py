"""Symmetric Standard Webhooks signatures (https://www.standardwebhooks.com), for signals and deliveries."""

import base64
import hmac
from collections.abc import Iterable


def signature(key: bytes, message_id: str, timestamp: str, body: bytes) -> str:
    digest = hmac.digest(key, f"{message_id}.{timestamp}.".encode(errors="replace") + body, "sha256")
    return "v1," + base64.b64encode(digest).decode()


def signed_headers(keys: Iterable[bytes], message_id: str, now: float, body: bytes) -> dict[str, str]:
    timestamp = str(int(now))
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": " ".join([signature(key, message_id, timestamp, body) for key in keys]),
    }
