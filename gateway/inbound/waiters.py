"""Holds long polls until their approval is decided, on this instance or any other."""

import asyncio
import contextlib

from gateway.store import Store

MAX_WAITERS = 2000
CHECK_SECONDS = 0.1


class TooManyWaiters(Exception):
    pass


class Waiters:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: dict[str, set[asyncio.Event]] = {}
        self._count = 0
        self._closed = False

    async def wait(self, approval_id: str, seconds: float) -> None:
        if self._closed:
            return
        if self._count >= MAX_WAITERS:
            raise TooManyWaiters
        decided = asyncio.Event()
        self._waiting.setdefault(approval_id, set()).add(decided)
        self._count += 1
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await decided.wait()
        finally:
            self._count -= 1
            self._waiting[approval_id].discard(decided)
            if not self._waiting[approval_id]:
                del self._waiting[approval_id]

    def notify(self, approval_id: str) -> None:
        for decided in self._waiting.get(approval_id, ()):
            decided.set()

    async def check(self) -> None:
        """One question for all waiters. Unlike a subscription, it cannot miss a message during a failover."""
        if self._waiting:
            for approval_id in await self._store.approvals.decided_among(self._waiting):
                self.notify(approval_id)

    def close(self) -> None:
        """Lets every long poll answer now, so that none holds up a shutdown."""
        if not self._closed:
            self._closed = True
            for approval_id in self._waiting:
                self.notify(approval_id)
