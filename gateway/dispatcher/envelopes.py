"""Thins an event's envelope without ever parsing a number in its payload."""

from collections.abc import Sequence

import msgspec
from msgspec import Raw

WHOLE_PAYLOAD = "*"

_members = msgspec.json.Decoder(dict[str, Raw]).decode
_elements = msgspec.json.Decoder(list[Raw]).decode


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
