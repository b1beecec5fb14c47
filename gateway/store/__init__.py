"""All that knows Redis: keys, Lua files and the embedded server."""

import asyncio
from collections.abc import Callable

from gateway.logs import log
from gateway.store.activity import Activity
from gateway.store.approvals import Approvals
from gateway.store.deliveries import Deliveries
from gateway.store.endpoints import Endpoints
from gateway.store.errors import StoreTooNew, StoreUnavailable
from gateway.store.events import Events
from gateway.store.format import FORMAT_VERSION, check_format
from gateway.store.link import Link
from gateway.store.queues import milliseconds
from gateway.store.requests import Requests
from gateway.store.scripts import Script

__all__ = ["Link", "Store", "StoreTooNew", "StoreUnavailable"]

_CHECK, _SWEEP_APPROVALS, _SWEEP_EVENTS = Script("check"), Script("sweep_approvals"), Script("sweep_events")
_SWEEP_BATCH = 200


class Store:
    def __init__(self, link: Link, retention: float) -> None:
        self.link = link
        self.retention = retention
        # Why the last health check failed, or None.
        self.problem: str | None = None
        # Called after this process may have appended an event, so that the dispatcher need not wait to find it.
        self.on_event: Callable[[], None] = lambda: None
        self.approvals = Approvals(link, lambda: self.on_event())
        self.events = Events(link, lambda: self.on_event(), retention)
        self.endpoints = Endpoints(link)
        self.deliveries = Deliveries(link)
        self.requests = Requests(link)
        self.activity = Activity(link, retention)

    async def check(self) -> None:
        """Raises unless the store takes writes and holds a format that we know."""
        try:
            check_format(await self.link.run(_CHECK, FORMAT_VERSION))
        except StoreTooNew:
            await self.link.disconnect()  # A new connection refuses such a store, so nothing more is written to it.
            raise

    async def watch_health(self) -> None:
        """Updates `problem`. An outage is logged here, once, so that nothing else has to."""
        try:
            await self.check()
        except StoreUnavailable as error:
            if self.problem is None:
                log.error("the store is unavailable", reason=str(error))
            self.problem = str(error)
        else:
            if self.problem is not None:
                log.info("the store is back")
            self.problem = None

    async def sweep(self) -> None:
        """Removes what settled longer ago than the retention period, in steps too short to delay a callback."""
        retention = milliseconds(self.retention)
        while await self.link.run(_SWEEP_APPROVALS, retention, _SWEEP_BATCH) == _SWEEP_BATCH:
            await asyncio.sleep(0.01)
        for shelf in await self.link.command("SMEMBERS", self.link.prefix + "shelves"):
            cursor = b""
            while cursor := await self.link.run(_SWEEP_EVENTS, shelf, retention, _SWEEP_BATCH, cursor):
                await asyncio.sleep(0.01)
