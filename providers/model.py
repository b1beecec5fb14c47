"""The vocabulary that providers and the pipeline share."""

import hashlib
from enum import StrEnum
from functools import lru_cache

from msgspec import Struct


class Decision(StrEnum):
    APPROVED = "approved"
    REJECTED = "rejected"


class Outcome(StrEnum):
    """How a callback ended. It decides the HTTP status, the log line and the metric label."""

    DISPATCHED = "dispatched"
    STORED = "stored"
    INTERMEDIATE = "intermediate"
    UNKNOWN = "unknown"
    MALFORMED = "malformed"
    DUPLICATE = "duplicate"
    STALE = "stale"
    FOREIGN = "foreign"
    TOO_LARGE = "too_large"
    TIMEOUT = "timeout"
    FORBIDDEN = "forbidden"
    BAD_SIGNATURE = "bad_signature"
    UNVERIFIABLE = "unverifiable"
    IN_PROGRESS = "in_progress"
    LOOKUP_FAILED = "lookup_failed"
    STORE_UNAVAILABLE = "store_unavailable"
    MONITOR_UNAVAILABLE = "monitor_unavailable"
    UNMATCHED = "unmatched"
    REFUSED = "refused"


class ApprovalRef(Struct, frozen=True):
    provider: str
    subject_id: str
    domain_id: str | None = None

    @property
    def id(self) -> str:
        """A fixed-size name, so that no outside text ends up in a store key. Ids are printable, so hold no NUL."""
        return _id_digest(f"{self.provider}\0{self.domain_id or ''}\0{self.subject_id}")

    def decision_id(self, decision: Decision) -> str:
        return "dec_" + _id_digest(f"{self.id}\0{decision}")


class Terminal(Struct, frozen=True):
    """An event that decides an approval."""

    ref: ApprovalRef
    decision: Decision
    event_type: str
    status: str | None = None
    reason: str | None = None
    external_id: str | None = None
    occurred_at: str | None = None
    sequence: int | None = None
    # Its place in the provider's order, where that is known. It tells a stale event from a reversal.
    order: int | None = None
    # The provider only said that the request ended, and we guess how. A guess never overrides an approval.
    guessed: bool = False
    # It overrides a guess whatever its order.
    conclusive: bool = False


class Progress(Struct, frozen=True):
    """An event about an approval that does not decide it."""

    ref: ApprovalRef
    event_type: str
    status: str | None = None
    external_id: str | None = None
    # What the provider's API needs, beside the id, to find the request.
    locator: dict[str, str] = {}
    # The request has ended, and only the provider's API can say how.
    needs_lookup: bool = False


class Relay(Struct, frozen=True):
    """An event with no custody decision, to be sent on as it is."""

    event_type: str
    # Events of one stream are deduplicated together: by `sequence`, or without one the stream holds one event.
    stream: str
    sequence: int | None
    payload: bytes
    related: dict[str, str] = {}  # What endpoints can be scoped to, beside the provider and the type.


class Ignored(Struct, frozen=True):
    outcome: Outcome
    reason: str


Classified = Terminal | Progress | Relay | Ignored


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


_id_digest = lru_cache(2048)(digest)  # One callback asks for its two ids several times.


def content_hash(content: bytes) -> str:
    return "sha256:" + hashlib.sha256(content).hexdigest()
