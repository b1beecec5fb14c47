"""Recent activity, summed over every instance, for the console. Names are `<provider>:<outcome>` and the like."""

import asyncio
from collections.abc import Iterable, Mapping

import msgspec

from gateway.store.link import Link
from gateway.store.queues import milliseconds
from gateway.store.records import Refused
from gateway.store.scripts import Script

MAX_REFUSALS = 200
_NOTE = Script("note_activity")


class Activity:
    def __init__(self, link: Link, retention: float) -> None:
        self._link, self._retention = link, retention

    async def add(self, counts: Mapping[str, int], latest: Mapping[str, int], refusals: Iterable[Refused]) -> None:
        notes = [msgspec.json.encode(refusal).decode() for refusal in refusals]
        batch = msgspec.json.encode({"counts": counts, "latest": latest, "refusals": notes})
        await self._link.run(_NOTE, batch, MAX_REFUSALS, milliseconds(self._retention))

    async def by_minute(self, minutes: range) -> list[dict[str, int]]:
        """The counts for minutes since the epoch. Two hours are kept."""
        keys = (f"{self._link.prefix}activity:{minute}" for minute in minutes)
        return [_numbers(flat) for flat in await asyncio.gather(*(self._link.command("HGETALL", key) for key in keys))]

    async def latest(self) -> dict[str, int]:
        """When each thing last happened."""
        return _numbers(await self._link.command("ZRANGE", self._link.prefix + "activity:latest", 0, -1, "WITHSCORES"))

    async def refusals(self) -> list[Refused]:
        notes = await self._link.command("LRANGE", self._link.prefix + "activity:refusals", 0, -1)
        return [msgspec.json.decode(note, type=Refused) for note in notes]


def _numbers(flat: list[bytes]) -> dict[str, int]:
    return {name.decode(): int(float(value)) for name, value in zip(flat[::2], flat[1::2], strict=True)}
