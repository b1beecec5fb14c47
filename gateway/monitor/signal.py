"""What a monitor is told."""

from typing import Literal

import msgspec
from msgspec import Struct

from gateway.providers.model import Decision, Terminal


class Signal(Struct, rename="camel"):
    """A decision, as the monitor receives it."""

    id: str
    provider: str
    subject_id: str
    domain_id: str | None
    decision: Decision
    event_type: str
    status: str | None
    reason: str | None
    external_id: str | None
    sequence: int | None
    source: Literal["callback", "poll"]
    occurred_at: str | None
    supersedes: str | None  # It stays last, and `id` first: record.lua fills it in for a reversal.


def encode_signal(event: Terminal, *, polled: bool, occurred_at: str | None) -> bytes:
    ref = event.ref
    return msgspec.json.encode(
        Signal(
            ref.decision_id(event.decision),
            ref.provider,
            ref.subject_id,
            ref.domain_id,
            event.decision,
            event.event_type,
            event.status,
            event.reason,
            event.external_id,
            event.sequence,
            "poll" if polled else "callback",
            occurred_at,
            None,
        )
    )
