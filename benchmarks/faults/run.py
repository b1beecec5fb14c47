"""The run itself: each fault in turn under its share of the calls, and then the wait for all to settle."""

import asyncio
import contextlib
import math
import random
import re
import time
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from benchmarks.faults.books import SUBSCRIBERS, Books, Finding
from benchmarks.faults.faults import Fault, Stage
from benchmarks.faults.launcher import PARTS
from benchmarks.faults.listeners import Listeners
from benchmarks.faults.plan import SHARES, Call, Plan
from benchmarks.faults.rig import Rig
from benchmarks.faults.senders import Senders
from benchmarks.faults.vendors import Vendors
from benchmarks.faults.wire import Client
from tests.support.processes import API_KEY

# A fault has three phases: it strikes, it is in force, and it is mended. Each lasts at least this long, and takes at
# most this many of the fault's share of the calls. The rest go first, and leave work in hand for it to strike.
PHASE_SECONDS, PHASE_CALLS = 0.15, 40
PAGE = 200
QUEUES = ("unsettled_decisions", "outbox_backlog", "delivery_backlog")
SETTINGS = {
    "GATEWAY_ENV": "development",  # Only so that it may deliver to loopback.
    "GATEWAY_LOG_LEVEL": "warning",
    "MONITOR_TIMEOUT": 3,
    "OUTBOUND_ALLOW_LOOPBACK": 1,
    "OUTBOUND_RETRY_BASE": 0.5,
    "OUTBOUND_TIMEOUT": 3,
    "POLL_INTERVAL": 2,
}


class FaultRun:
    def __init__(
        self,
        folder: Path,
        decisions: int,
        faults: Sequence[Fault],
        *,
        seed: int = 1,
        without: Collection[str] = (),
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._folder, self._faults, self._seed, self._without, self._say = folder, faults, seed, without, say
        self.plan = Plan(random.Random(seed))
        self._calls = self.plan.calls_for(decisions)
        self.books = Books(self.plan.lives)
        self.faults_done: Counter[str] = Counter()
        self._began = time.monotonic()

    async def run(self, patience: float = 60) -> dict[str, set[Finding]]:
        """What is wrong, by subject, once all has settled or nothing has improved for `patience` seconds."""
        chance = random.Random(self._seed)
        async with contextlib.AsyncExitStack() as stack:
            vendors = Vendors(stack, chance)
            listeners = Listeners(self.books, vendors.jwks, chance)
            settings = (
                SETTINGS | vendors.settings(listeners.url + "/jwks") | {"MONITOR_URL": listeners.url + "/monitor"}
            )
            if "reconciling" not in self._without:
                # Each sweep reads the last five minutes again, so a large run cannot afford them as often.
                settings["RECONCILE_INTERVAL"] = max(0.5, self.plan.decisions / 10_000)
            self.rig = rig = Rig(self._folder, settings, PARTS.keys() & self._without)
            await stack.enter_async_context(listeners.running())
            await stack.enter_async_context(rig.running())
            for name, subscriber in SUBSCRIBERS.items():
                url, scopes = f"{listeners.url}/events/{name}", {"provider": subscriber.providers}
                endpoint = {"url": url, "subscriptions": subscriber.subscriptions, "scopes": scopes}
                listeners.secrets[name] = rig.gateways[0].data("POST", "/webhooks", endpoint)["signingSecret"]
            client = stack.enter_context(contextlib.closing(Client()))
            async with asyncio.TaskGroup() as tasks:
                ports = [gateway.port for gateway in rig.gateways]
                senders = Senders(client, tasks, ports, vendors, self.books, chance)
                await self._inflict_all(Stage(rig, listeners, senders, random.Random(self._seed)))
                senders.faults_have_ended.set()
            return await self._settle(patience)

    async def _inflict_all(self, stage: Stage) -> None:
        size, total = len(self._calls), len(self._faults)
        for number, fault in enumerate(self._faults):
            start, end = size * number // total, size * (number + 1) // total
            await self._inflict(stage, fault, self._calls[start:end])
            self.faults_done[fault.name] += 1
            self._progress(f"fault {number + 1} of {total}, {end:,} of {size:,} calls: {fault.name}")

    async def _inflict(self, stage: Stage, fault: Fault, calls: list[Call]) -> None:
        senders, each = stage.senders, min(PHASE_CALLS, len(calls) // 3)
        first, second, third = (calls[len(calls) - n * each :][:each] for n in (3, 2, 1))
        await senders.send(calls[: len(calls) - 3 * each])
        # It strikes, and is mended, with calls in flight.
        striking = asyncio.create_task(senders.send(first, PHASE_SECONDS))
        await asyncio.sleep(PHASE_SECONDS / 2)
        async with fault.inflict(stage):
            await striking
            # However small the run, a whole life cycle of each account falls inside each fault.
            attempts = await senders.send([call for account in SHARES for call in self.plan.draw(account)])
            await senders.send(second, PHASE_SECONDS)
            for attempt in attempts:
                await attempt.wait()
            mending = asyncio.create_task(senders.send(third, PHASE_SECONDS))
        await mending

    async def _settle(self, patience: float) -> dict[str, set[Finding]]:
        wrong, least = self.books.audit(api=False), (len(self.plan.lives) + 1, 0.0)
        improved_at = said_at = time.monotonic()
        while time.monotonic() - improved_at < patience:
            # Whatever is still queued could yet be a wrong word, so the books stay open for it.
            queued = await asyncio.to_thread(self._queued)
            wrong = self.books.audit(wrong, api=bool(self.books.shown))
            if not queued and all(found == {Finding.API} for found in wrong.values()):
                await asyncio.to_thread(self._read_api)
                if not (wrong := self.books.audit()):
                    return {}
            if (len(wrong), queued) < least:
                least, improved_at = (len(wrong), queued), time.monotonic()
            if time.monotonic() - said_at > 5:
                said_at = time.monotonic()
                self._progress(
                    f"settling: {len(wrong):,} life cycles are not right yet, {queued:,.0f} items are queued"
                )
            await asyncio.sleep(0.3 + len(wrong) / 10_000)
        await asyncio.to_thread(self._read_api)
        return self.books.audit()

    def _queued(self) -> float:
        metrics = self.rig.gateways[1].http.get("/metrics", headers={"x-api-key": API_KEY}).text
        lengths = re.findall(rf"^custody_gateway_(?:{'|'.join(QUEUES)}) (\S+)$", metrics, re.MULTILINE)
        if len(lengths) < len(QUEUES):  # The store is not answering.
            return math.inf
        return sum(map(float, lengths)) + sum(int(state["spooled"]) for state in self.rig.readiness())

    def _read_api(self) -> None:
        offset, self.books.shown = 0, {}
        query = {"page[limit]": PAGE}
        while page := self.rig.gateways[1].data("GET", "/approvals", params=query | {"page[offset]": offset}):
            for approval in page:
                self.books.note_approval(approval)
            offset += PAGE

    def _progress(self, text: str) -> None:
        self._say(f"{time.monotonic() - self._began:5.0f} s  {text}")
