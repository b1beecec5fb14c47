"""All that knows Redis: keys, Lua files and the embedded server."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gateway.clock import now_ms, now_us
from gateway.store.activity import Activity
from gateway.store.approvals import Approvals
from gateway.store.audit import Audit
from gateway.store.deliveries import Deliveries
from gateway.store.endpoints import Endpoints
from gateway.store.errors import StoreTooNew, StoreTooOld, StoreUnavailable
from gateway.store.events import Events
from gateway.store.inbox import Inbox
from gateway.store.keys import Keys
from gateway.store.link import Link
from gateway.store.pulse import Pulse
from gateway.store.queues import milliseconds
from gateway.store.requests import Requests
from gateway.store.scripts import Script

__all__ = ["Keeping", "Link", "Store", "StoreTooNew", "StoreTooOld", "StoreUnavailable"]

_EXPIRE_EVENTS = Script("expire_events")
_EXPIRE_BATCH = 200


@dataclass(frozen=True)
class Keeping:
    """How much is kept beside approvals and events, and for whom."""

    mark_retention: float = 400 * 86_400
    inbox_bytes: int = 64 << 20
    quarantine_bytes: int = 32 << 20
    sources: Sequence[str] = ("ripple", "fireblocks", "dfns")


class Store:
    def __init__(self, link: Link, retention: float, keeping: Keeping | None = None) -> None:
        self.link = link
        self.url = ""  # For work that needs a connection of its own.
        self.retention = retention
        self._keeping = keeping = keeping or Keeping()
        # Called after this process may have appended an event, so that the dispatcher need not wait to find it.
        self.on_event: Callable[[], None] = lambda: None
        self.pulse = Pulse(link)
        self.approvals = Approvals(link, lambda: self.on_event(), keeping.sources)
        self.inbox = Inbox(link, keeping.inbox_bytes, keeping.quarantine_bytes)
        self.events = Events(link, lambda: self.on_event(), retention)
        self.endpoints = Endpoints(link)
        self.deliveries = Deliveries(link)
        self.requests = Requests(link)
        self.keys = Keys(link)
        self.audit = Audit(link)
        self.activity = Activity(link, retention)

    @property
    def problem(self) -> str | None:
        """Why the store did not take the last pulse, or None."""
        return self.pulse.problem

    async def check(self) -> None:
        """Raises unless the store takes writes and holds our format."""
        await self.pulse.take()

    async def remove_expired(self) -> None:
        """Removes what settled longer ago than the retention period, in steps too short to delay a callback."""
        retention = milliseconds(self.retention)
        await self.approvals.remove_expired(now_ms() - retention, now_ms() + milliseconds(self._keeping.mark_retention))
        await self.inbox.remove_expired(now_us(), self.retention)
        for shelf in await self.link.command("SMEMBERS", self.link.prefix + "shelves"):
            cursor = b""
            while cursor := await self.link.run(_EXPIRE_EVENTS, shelf, retention, _EXPIRE_BATCH, cursor):
                await asyncio.sleep(0.01)
