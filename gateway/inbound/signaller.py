"""Sends an approval's signals to the monitor, in order, and redrives those that are still unsettled."""

import asyncio

from msgspec import Struct

from gateway.backoff import backoff
from gateway.inbound.report import Reporter
from gateway.monitor import Monitor, Reply, Result
from gateway.store import Store, StoreUnavailable
from gateway.store.queues import Leased
from gateway.store.records import Approval, Entry
from gateway.worker import LEASE_MARGIN, Worker, surviving

FIRST_RETRY, LONGEST_RETRY = 1.0, 60.0
# A callback can outrun the application's own write, so a 404 is tried again for this long.
UNMATCHED_FOR = 600.0
CONCURRENCY = 128
# After this many failures in a row the redriver slows down, so that a dead monitor cannot take the whole CPU.
BRAKE_AFTER, BRAKE_SECONDS = 256, 0.5
HURRY_AT_START = 50_000


class Sent(Struct, frozen=True):
    replies: dict[int, Reply]  # By the signal's position.
    noted: bool  # Whether the store knows of them all.


class Signaller:
    def __init__(self, store: Store, monitor: Monitor, report: Reporter, timeout: float) -> None:
        self.monitor = monitor
        self.lease = timeout + LEASE_MARGIN
        self.redriver = Worker("redriver", self._claim, self.send, CONCURRENCY)
        self._store, self._report = store, report
        self._failures_in_a_row = 0

    async def send(self, leased: Leased[Approval]) -> Sent:
        """Works through the approval's queued signals until one has to wait."""
        replies: dict[int, Reply] = {}
        held: Leased[Approval] | None = leased
        while held:
            approval = held.item
            position, signal = approval.next_signal()
            reply = await self.monitor.signal(approval.ref, signal.decision, signal.body.encode(), approval.redrive)
            replies[position] = self._noticed(reply)
            retry = max(FIRST_RETRY, backoff(signal.attempts + 1, FIRST_RETRY, LONGEST_RETRY, jitter=0.1))
            try:
                held = await self._store.approvals.finish_signal(
                    held, reply.result, reply.detail, retry=retry, lease=self.lease, unmatched_for=UNMATCHED_FOR
                )
            except (StoreUnavailable, LookupError):
                return Sent(replies, noted=False)
        return Sent(replies, noted=True)

    async def send_unrecorded(self, entry: Entry) -> Reply:
        return self._noticed(await self.monitor.signal(entry.event.ref, entry.event.decision, entry.signal))

    async def run_redriver(self) -> None:
        # A restart often follows a repair, so nothing is left to wait out a long back-off.
        with surviving("redriver"):
            await self._store.approvals.hurry_signals(HURRY_AT_START)
        await self.redriver.run()

    async def _claim(self, count: int) -> list[Leased[Approval]]:
        if self._failures_in_a_row >= BRAKE_AFTER:
            await asyncio.sleep(BRAKE_SECONDS)
        return await self._store.approvals.claim_signals(count, self.lease)

    def _noticed(self, reply: Reply) -> Reply:
        self._failures_in_a_row = self._failures_in_a_row + 1 if reply.result is Result.RETRYABLE else 0
        self._report.signal(reply)
        return reply
