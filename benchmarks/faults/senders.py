"""The providers' webhooks, and a forger's. Like a provider, a sender tries again only after silence or a 5xx."""

import asyncio
import contextlib
import json
import random
import time
from collections.abc import Sequence

from benchmarks.faults.books import Books
from benchmarks.faults.plan import Call
from benchmarks.faults.vendors import Vendors
from benchmarks.faults.wire import Client

AT_ONCE = 128
# The providers' own schedules, much faster. Ripple publishes none, so it gets Fireblocks'. A real last attempt comes
# hours later, so one more follows these when the faults have ended.
_TEN_ATTEMPTS = [0.5 * 2**n for n in range(8)]
RETRY_WAITS = {"dfns": [0.5, 6, 60], "fireblocks": _TEN_ATTEMPTS, "ripple": _TEN_ATTEMPTS}
_TURNED_DOWN = ("bad_signature", "foreign")


class Senders:
    def __init__(
        self,
        client: Client,
        tasks: asyncio.TaskGroup,
        ports: Sequence[int],
        vendors: Vendors,
        books: Books,
        chance: random.Random,
    ) -> None:
        self._client, self._tasks, self._ports = client, tasks, ports
        self._vendors, self._books, self._chance = vendors, books, chance
        self._room = asyncio.Semaphore(AT_ONCE)
        self.faults_have_ended = asyncio.Event()
        self.real_calls_turned_down = 0
        self.dropping = False
        self.silenced: set[str] = set()  # Subjects that lose every callback.

    async def send(self, calls: Sequence[Call], seconds: float = 0) -> list[asyncio.Event]:
        """Spreads first attempts over that time, or longer if the gateways are slower. Each event marks one's end."""
        began, attempted = time.monotonic(), []
        for number, call in enumerate(calls):
            if (early := began + seconds * number / len(calls) - time.monotonic()) > 0.01:
                await asyncio.sleep(early)
            is_new = self._vendors.advance(call)
            if call.step is not None and call.life.account.has_api:
                if self.dropping and is_new:
                    self.silenced.add(call.life.subject)
                if self.dropping or call.life.subject in self.silenced:
                    self._books.counts["Callbacks dropped"] += 1
                    continue
            await self._room.acquire()
            attempted.append(asyncio.Event())
            self._tasks.create_task(self._deliver(call, attempted[-1]))
        return attempted

    async def _deliver(self, call: Call, attempted: asyncio.Event) -> None:
        self._books.counts["Forgeries" if call.step is None else "Real callbacks, with repeats"] += 1
        try:
            answered = await self._attempt(call)
        finally:
            self._room.release()
            attempted.set()
        for wait in (*RETRY_WAITS[call.life.account.provider], None):
            if answered:
                return
            self._books.counts["Retries by the senders"] += 1
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self.faults_have_ended.wait(), wait)
            if self.faults_have_ended.is_set():
                await asyncio.sleep(min(wait or 1, 1))
            async with self._room:
                answered = await self._attempt(call)
        self._books.counts["Calls that a sender gave up on"] += not answered

    async def _attempt(self, call: Call) -> bool:
        body, headers = self._vendors.signed(call)
        path = "/api/webhooks/" + "/".join(filter(None, call.life.account))
        try:
            status, answer = await self._client.post(self._chance.choice(self._ports), path, headers, body)
        except OSError:
            return False
        if status >= 500:
            return False
        turned_down = json.loads(answer)["outcome"] in _TURNED_DOWN
        if call.step is None and not turned_down:
            self._books.forgeries_taken.add(call.life.subject)
        elif call.step is not None and turned_down:
            self.real_calls_turned_down += 1
            self._books.counts["Real callbacks turned down under a wrong secret"] += 1
        return True
