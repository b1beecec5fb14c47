"""For services that receive the gateway's deliveries. It needs the standard library only."""

import base64
import hashlib
import hmac
import json
import re
import time
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from typing import Any, Literal, NotRequired, TypedDict

from gateway.standard_webhooks import signature

__all__ = ["Event", "Receipt", "VerificationError", "make_receipt", "verify_webhook"]

SECRET_PREFIX = "dalp_whsk_"
Code = Literal["TIMESTAMP_SKEW", "SECRET_MISMATCH", "BODY_HASH_MISMATCH"]


class Event(TypedDict):
    evt_id: str
    type: str
    version: int
    lifecycle_state: str
    seq: int
    created_at: str
    request: dict[str, str]
    related: dict[str, Any]
    payload: dict[str, Any]
    supersedes: NotRequired[str]
    is_replay: NotRequired[bool]
    replay_of: NotRequired[str]


class Receipt(TypedDict):
    deliveryId: str
    evtId: str
    endpointId: str
    consumerSignature: str
    innerEventHash: str


class VerificationError(Exception):
    def __init__(self, code: Code, advice: str) -> None:
        super().__init__(f"{code}: {advice}")
        self.code = code


def verify_webhook(
    raw_body: bytes,
    headers: Mapping[str, str],
    secrets: str | Iterable[str],
    *,
    tolerance: float = 300,
    now: float | None = None,
) -> Event:
    """The event, if one of the secrets signed these very bytes within `tolerance` seconds.

    Numbers with a fraction come back as `Decimal`, so that none is rounded. Raises `VerificationError`.
    """
    if not isinstance(raw_body, bytes | bytearray):
        raise TypeError("raw_body must be the bytes of the request, before any parsing or decoding")
    headers = _lowered(headers)
    message_id, timestamp = headers.get("webhook-id", ""), headers.get("webhook-timestamp", "")
    offered = [entry.encode(errors="replace") for entry in headers.get("webhook-signature", "").split()]
    keys = [_key(secret) for secret in ([secrets] if isinstance(secrets, str) else secrets)]
    if not offered:
        raise VerificationError("SECRET_MISMATCH", "the request has no webhook-signature header")
    now = time.time() if now is None else now
    if not re.fullmatch(r"[0-9]{1,15}", timestamp) or abs(now - int(timestamp)) > tolerance:
        raise VerificationError("TIMESTAMP_SKEW", f"webhook-timestamp is not within {tolerance:g} s of this clock")
    expected = [signature(key, message_id, timestamp, raw_body).encode() for key in keys]
    if not any(hmac.compare_digest(ours, theirs) for ours in expected for theirs in offered):
        # Content-Digest is unsigned. It only tells the two causes apart.
        if headers.get("content-digest", digest := content_digest(raw_body)) != digest:
            raise VerificationError("BODY_HASH_MISMATCH", "the body was changed; pass the raw bytes of the request")
        raise VerificationError("SECRET_MISMATCH", "none of the secrets signed this; was the secret rotated?")
    try:
        event: Event = json.loads(raw_body, parse_float=_exact, parse_int=lambda digits: int(Decimal(digits)))
        if event["evt_id"] == message_id:
            return event
    except (ValueError, TypeError, KeyError):
        pass
    raise VerificationError("BODY_HASH_MISMATCH", "the body is not the event that webhook-id names")


def make_receipt(raw_body: bytes, headers: Mapping[str, str], secret: str) -> Receipt:
    """What to POST, as JSON, to /api/v2/webhook-receipts for a delivery that has been verified."""
    headers = _lowered(headers)
    delivery, endpoint, event = headers["webhook-delivery-id"], headers["webhook-endpoint-id"], headers["webhook-id"]
    event_hash = "sha256:" + hashlib.sha256(raw_body).hexdigest()
    return {
        "deliveryId": delivery,
        "evtId": event,
        "endpointId": endpoint,
        "consumerSignature": receipt_signature(secret, delivery, endpoint, event, event_hash),
        "innerEventHash": event_hash,
    }


def receipt_signature(secret: str, delivery_id: str, endpoint_id: str, event_id: str, event_hash: str) -> str:
    # Keyed with the text of the secret, where a delivery is keyed with its decoded bytes.
    message = ".".join(("dalp.whr.v1", delivery_id, endpoint_id, event_id, event_hash))
    return hmac.new(secret.strip().removeprefix(SECRET_PREFIX).encode(), message.encode(), "sha256").hexdigest()


def content_digest(body: bytes) -> str:
    """The Content-Digest header of RFC 9530."""
    return f"sha-256=:{base64.b64encode(hashlib.sha256(body).digest()).decode()}:"


def _exact(number: str) -> Decimal | str:
    try:
        return Decimal(number)
    except InvalidOperation:  # JSON has no limit on an exponent.
        return number


def _key(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret.strip().removeprefix(SECRET_PREFIX), validate=True)
    except ValueError:
        key = b""
    if not key:  # Anyone could sign with an empty key.
        raise ValueError(f"a secret is {SECRET_PREFIX} and then base64, as the gateway showed it")
    return key


def _lowered(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}
