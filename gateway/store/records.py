"""What the store keeps, as JSON. Times are milliseconds since the epoch, and a `rank` is microseconds.

Defaults are left out when writing: Lua's cjson reads `null` as true, and cannot tell an empty list from an object.
"""

from msgspec import Struct

from gateway.providers.model import ApprovalRef, Decision, Terminal


class Record(Struct, omit_defaults=True):
    pass


class Origin(Record, array_like=True):
    """The provider's own bytes behind an event: the first hop of its chain of custody."""

    stage: str
    content_hash: str
    signed_by: str | None
    callback_id: str | None = None  # Where the inbox keeps those bytes.


class Entry(Struct, frozen=True):
    """A terminal event, ready to be recorded."""

    event: Terminal
    signal: bytes
    origin: Origin
    polled: bool


class StoredSignal(Record):
    decision: Decision
    body: str
    state: str  # pending, settled, unmatched or refused
    queued: bool = False  # Whether the redriver will try it again.
    attempts: int = 0
    error: str | None = None


class Note(Record):
    at: int
    kind: str
    detail: str | None = None
    count: int = 1


class Watch(Record):
    state: str  # polling, not_pollable or given_up
    since: int
    polls: int = 0
    detail: str | None = None


class Approval(Record):
    provider: str
    subject_id: str
    status: str
    dispatch: str
    rank: str
    updated_at: int
    timeline: list[Note]
    domain_id: str | None = None
    external_id: str | None = None
    key_id: str | None = None
    wallet_id: str | None = None
    signals: list[StoredSignal] = []
    event_id: str | None = None  # The `.final` event that stands.
    redrive: str | None = None  # The operation id of the last manual redrive.
    watch: Watch | None = None

    @property
    def ref(self) -> ApprovalRef:
        return ApprovalRef(self.provider, self.subject_id, self.domain_id)

    def next_signal(self) -> tuple[int, StoredSignal]:
        """The first queued signal, and its position as Lua counts."""
        for position, signal in enumerate(self.signals, 1):
            if signal.queued:
                return position, signal
        raise ValueError("no signal is queued")


class NewEvent(Record):
    id: str
    type: str
    rest: str = ""  # See `event_members`.
    request_key: str | None = None
    direct: bool = False  # For one endpoint only: never fanned out, and in no replay of a range.
    chain: str | None = None
    block: str | None = None
    recalls: str | None = None


class Interest(Record):
    """What an endpoint asked for until a moment, in microseconds."""

    until: int
    subscriptions: list[str]
    scopes: dict[str, list[str]] = {}


class Endpoint(Record):
    id: str
    url: str
    display_name: str
    subscriptions: list[str]
    secret: str  # Encrypted, like `previous_secret`.
    secret_created_at: int
    rank: int
    updated_at: int
    scopes: dict[str, list[str]] = {}
    fat: bool = False
    acknowledged: list[str] = []
    receipts: bool = False
    previous_secret: str | None = None
    previous_expires_at: int = 0
    rotation: str | None = None  # The operation id of the last rotation.
    disabled_reason: str | None = None
    auto_disabled: bool = False
    headers: dict[str, str] = {}  # Each value is sealed, like `secret`.
    earlier_interests: list[Interest] = []  # Oldest first. A recovery tells by them what the endpoint missed.
    purging: bool = False

    def secrets_at(self, now: int) -> list[str]:
        if self.previous_secret and now < self.previous_expires_at:
            return [self.secret, self.previous_secret]
        return [self.secret]


class Job(Record):
    """One event owed to one endpoint. Its shape is fixed when it is queued, so every attempt has the same body."""

    id: str
    event_id: str
    event_type: str
    give_up_at: int  # 0 allows one attempt.
    redacted: list[str] = []
    receipts: bool = False
    attempts: int = 0
    awaiting: str | None = None  # The attempt whose receipt is still to be judged.


class Attempt(Record):
    id: str
    endpoint_id: str
    event_id: str
    event_type: str
    job_id: str
    number: int
    status: str  # pending, delivered, or a failure class
    rank: int
    body_hash: str
    redacted: list[str] = []
    receipt_deadline: int | None = None
    duration_ms: int | None = None
    http_status: int | None = None
    excerpt: str | None = None
    error: str | None = None
    next_attempt_at: int | None = None


class Receipt(Record):
    id: str
    endpoint_id: str
    event_id: str
    attempt_id: str
    status: str  # verified, invalid_signature or hash_mismatch
    rank: int
    signature: str
    event_hash: str


class Progress(Record):
    """How far a recovery has come, in events."""

    total: int
    examined: int = 0
    queued: int = 0


class Replay(Record):
    """A range being replayed or recovered. `cursor` and `end` are bounds on entries of the `indexes`."""

    id: str
    endpoint_id: str
    indexes: list[str]
    cursor: str
    end: str
    last_seq: int  # Events written after the request are not part of it.
    recovery: Progress | None = None


class Refused(Record):
    """A callback that was turned away or not understood."""

    at: int
    provider: str
    outcome: str
    reason: str
    client: str
