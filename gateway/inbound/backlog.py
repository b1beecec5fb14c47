"""Decisions that met a store outage, held in memory to be written once it is over."""

import asyncio
from collections.abc import Iterator
from itertools import islice

from msgspec import Struct

from gateway.inbound.report import Reporter
from gateway.providers.model import ApprovalRef
from gateway.store import Store
from gateway.store.records import Entry

MAX_APPROVALS = 10_000
MAX_EVENTS_EACH = 4
_BATCH = 100


class Held(Struct):
    """One decision. Its later events are kept too, since their order can tell a reversal from a stale event."""

    entries: list[Entry]
    taken: set[int | None] = set()  # The sequences under which the monitor took it.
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
        """None if there is no room, or the opposite decision is held."""
        event = entry.event
        held = self._held.get(event.ref)
        if held is None:
            return self._held.setdefault(event.ref, Held([entry])) if len(self._held) < MAX_APPROVALS else None
        if held.entries[0].event.decision is not event.decision:
            return None
        if (event.order, event.conclusive) not in [(e.event.order, e.event.conclusive) for e in held.entries]:
            if len(held.entries) >= MAX_EVENTS_EACH:
                return None
            held.entries.append(entry)
        return held

    async def write_back(self) -> None:
        while batch := list(islice((held for held in self if not held.signalling), _BATCH)):
            await self.write(batch[0])  # Alone, so that a store that is still away costs one call.
            await asyncio.gather(*map(self.write, batch[1:]))

    async def write(self, held: Held) -> None:
        first, reverses = held.entries[0].event, False
        for entry in held.entries:  # It may grow meanwhile.
            recorded = await self._store.approvals.record(entry, taken=bool(held.taken))
            # Not by the verdict: a call that timed out may have run after all, and this one is then a repeat.
            reverses |= bool(recorded.position) and recorded.approval.status != first.decision
        if self._held.get(first.ref) is held:
            del self._held[first.ref]
            if reverses:
                self._report.reversal(first)
