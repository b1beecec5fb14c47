"""Synthetic events in each provider's shape. A `decision` is "approved", "rejected" or "pending"."""

import hashlib
import json
import time
import uuid
from typing import Any

from gateway.providers.payload import integer, timestamp

DECISIONS = ("approved", "rejected", "pending")
WORKSPACE = "00000000-0000-4000-8000-000000000000"


def ripple_event(
    subject_id: str,
    decision: str = "approved",
    *,
    domain_id: str | None = None,
    sequence: int | None = None,
    event_type: str | None = None,
) -> dict[str, Any]:
    kind = event_type or _pick(decision, "IntentExecuted", "IntentRejected", "IntentUpdated")
    event = {"domainId": domain_id, "id": _uuid(), "payload": {"id": subject_id, "type": kind}}
    return _without_none(event | {"savedAt": _now(), "sequenceNumber": sequence})


def fireblocks_event(
    subject_id: str,
    decision: str = "approved",
    *,
    workspace_id: str = WORKSPACE,
    status: str | None = None,
    created_at: int | None = None,
    external_id: str | None = None,
) -> dict[str, Any]:
    """`created_at` is in milliseconds, and is Fireblocks' order of events."""
    created_at = int(time.time() * 1000) if created_at is None else created_at
    status = status or _pick(decision, "COMPLETED", "REJECTED", "PENDING_AUTHORIZATION")
    transaction = {
        "id": subject_id,
        "externalTxId": external_id,
        "status": status,
        "subStatus": {"COMPLETED": "CONFIRMED", "REJECTED": "REJECTED_BY_USER"}.get(status, ""),
        "operation": "TRANSFER",
        "assetId": "ETH_TEST5",
        "lastUpdated": created_at,
    }
    return {
        "id": _uuid(),
        "resourceId": subject_id,
        "webhookId": _uuid(),
        "workspaceId": workspace_id,
        "eventType": "transaction.status.updated",
        "createdAt": created_at,
        "data": _without_none(transaction),
    }


def fireblocks_envelope(transaction: bytes, workspace_id: str | None) -> bytes:
    """The event that would carry a transaction, whose bytes stay as they are. It is the same event each time."""
    members = json.loads(transaction, parse_int=str, parse_float=str)
    envelope = {
        "id": str(uuid.UUID(bytes=hashlib.sha256(transaction).digest()[:16], version=4)),
        "resourceId": members["id"] if isinstance(members["id"], str) else None,
        "workspaceId": workspace_id or WORKSPACE,
        "eventType": "transaction.status.updated",
        "createdAt": integer(members.get("lastUpdated")),
    }
    return json.dumps(_without_none(envelope)).encode()[:-1] + b', "data": ' + transaction + b"}"


def dfns_event(
    subject_id: str, decision: str = "approved", *, key_id: str = "key-synthetic", external_id: str | None = None
) -> dict[str, Any]:
    request = {
        "id": subject_id,
        "keyId": key_id,
        "status": _pick(decision, "Signed", "Rejected", "Pending"),
        "externalId": external_id,
    }
    return {
        "id": f"whe-{_uuid()}",
        "date": _now(),
        "kind": "wallet.signature." + _pick(decision, "signed", "rejected", "requested"),
        "data": {"signatureRequest": _without_none(request)},
        "deliveryAttempt": 1,
        "timestampSent": int(time.time()),
    }


def resolvedb_event(key: str, *, seq: int, event: str = "record.upserted") -> dict[str, Any]:
    return {"event": event, "seq": seq, "created_at": _now(), "data": {"key": key}}


def kulipa_event(event_id: str, *, event_type: str = "card.updated") -> dict[str, Any]:
    return {"id": event_id, "type": event_type, "createdAt": _now(), "data": {}}


def _pick(decision: str, *choices: str) -> str:
    if decision not in DECISIONS:
        raise ValueError(f"decision must be one of {', '.join(DECISIONS)}")
    return choices[DECISIONS.index(decision)]


def _without_none(members: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value is not None}


def _uuid() -> str:
    return str(uuid.uuid4())


def _now() -> str | None:
    return timestamp(int(time.time() * 1000))
