"""Reads and thins an event's envelope without ever parsing a number in its payload."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, Raw, Struct, UnsetType

RawObject = Annotated[Raw, Meta(extra_json_schema={"type": "object"})]
Related = dict[str, str | int | bool | None]
WHOLE_PAYLOAD = "*"

_members = msgspec.json.Decoder(dict[str, Raw]).decode
_elements = msgspec.json.Decoder(list[Raw]).decode


class Envelope(Struct):
    """An event, as a subscriber receives it."""

    evt_id: Annotated[str, Meta(pattern="^evt_[a-zA-Z0-9]+$")]
    type: str
    version: int
    lifecycle_state: Literal["pending", "provisional", "final", "retracted", "recalled"]
    seq: int
    created_at: Annotated[datetime, Meta(tz=True)]
    request: dict[str, str]
    related: Related
    payload: RawObject
    supersedes: str | UnsetType = UNSET
    is_replay: bool | UnsetType = UNSET
    replay_of: str | UnsetType = UNSET
    original_seq: Annotated[int, Meta(description="On a replay, the seq to order it by.")] | UnsetType = UNSET
    original_created_at: Annotated[datetime, Meta(tz=True)] | UnsetType = UNSET

    @property
    def request_key(self) -> str | None:
        return self.request.get("idempotency_key")


read_envelope = msgspec.json.Decoder(Envelope).decode


def with_member(payload: Raw, name: str, value: str) -> bytes:
    return msgspec.json.encode({**_members(payload), name: value})


def redact(envelope: bytes, fields: Sequence[str]) -> bytes:
    """The envelope without those fields of its payload. A path passes through lists."""
    for field in fields:
        envelope = _without(envelope, ["payload", *field.split(".")])
    return envelope


def _without(value: bytes, path: list[str]) -> bytes:
    if path == [WHOLE_PAYLOAD] and value.startswith(b"{"):
        return b"{}"
    if value.startswith(b"["):
        return msgspec.json.encode([Raw(_without(bytes(element), path)) for element in _elements(value)])
    if not value.startswith(b"{") or path[0] not in (members := _members(value)):
        return value
    if len(path) == 1:
        del members[path[0]]
    else:
        members[path[0]] = Raw(_without(bytes(members[path[0]]), path[1:]))
    return msgspec.json.encode(members)
