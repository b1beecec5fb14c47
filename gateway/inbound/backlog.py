"""Decisions that met a store outage, held in memory to be written once it is over."""

import asyncio
from collections.abc import Iterator
from itertools import islice

from msgspec import Struct

from gateway.inbound.report import Reporter
from gateway.store import Store
from gateway.store.approvals import Verdict
from gateway.store.records import Entry
from providers.model import ApprovalRef

MAX_DECISIONS = 10_000
_BATCH = 100


class Held(Struct):
    entry: Entry
    taken: bool = False  # Whether the monitor has it.
    signalling: bool = False


class Backlog:
    """At most one decision for each approval: without the store, nothing can put two in order."""

    def __init__(self, store: Store, report: Reporter) -> None:
        self._store, self._report = store, report
        self._held: dict[ApprovalRef, Held] = {}

    def __len__(self) -> int:
        return len(self._held)

    def __iter__(self) -> Iterator[Held]:
        return iter(self._held.values())

    def get(self, ref: ApprovalRef) -> Held | None:
        return self._held.get(ref)

    def hold(self, entry: Entry) -> Held | None:
        """The approval's place in the backlog, which an earlier event may have taken. None if there is no room."""
        if entry.event.ref not in self._held and len(self._held) < MAX_DECISIONS:
            self._held[entry.event.ref] = Held(entry)
        return self._held.get(entry.event.ref)

    async def write_back(self) -> None:
        while batch := list(islice((held for held in self if not held.signalling), _BATCH)):
            await self.write(batch[0])  # Alone, so that a store that is still away costs one call.
            await asyncio.gather(*map(self.write, batch[1:]))

    async def write(self, held: Held) -> None:
        recorded = await self._store.approvals.record(held.entry, taken=held.taken)
        if recorded.verdict is Verdict.REVERSAL:
            self._report.reversal(held.entry.event)
        if self._held.get(held.entry.event.ref) is held:
            del self._held[held.entry.event.ref]
