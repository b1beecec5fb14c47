"""Subscribers' endpoints."""

from enum import StrEnum

import msgspec

from gateway.store.link import Link
from gateway.store.records import Endpoint
from gateway.store.scripts import Script

_SAVE = Script("save_endpoint")
decode_endpoint = msgspec.json.Decoder(Endpoint).decode


class Saved(StrEnum):
    SAVED = "saved"
    CHANGED = "changed"  # Someone else wrote first: read it again.
    FULL = "full"


class Endpoints:
    def __init__(self, link: Link) -> None:
        self._link, self._key = link, link.prefix + "endpoints"

    async def all(self) -> list[Endpoint]:
        """Newest first."""
        endpoints = map(decode_endpoint, await self._link.command("HVALS", self._key))
        return sorted(endpoints, key=lambda endpoint: endpoint.rank, reverse=True)

    async def get(self, endpoint_id: str) -> tuple[Endpoint, bytes] | None:
        """The endpoint, and the version of it that `save` expects."""
        document = await self._link.command("HGET", self._key, endpoint_id)
        return (decode_endpoint(document), document) if document else None

    async def save(self, endpoint: Endpoint, version: bytes, *, enabling: bool, limit: int) -> Saved:
        """A new endpoint has an empty version. `limit` is on enabled endpoints."""
        document = msgspec.json.encode(endpoint)
        reply = await self._link.run(_SAVE, endpoint.id, version, document, int(enabling), limit, durable=True)
        return Saved(reply.decode())
