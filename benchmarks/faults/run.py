"""The run itself: senders, the monitor and subscribers, and the faults."""

import asyncio
import contextlib
import json
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import aiohttp
from aiohttp import web

from benchmarks.faults.books import MUST_BE_ZERO, SUBSCRIBERS, Books, Heard
from benchmarks.faults.plan import DOMAIN, Call, make_plan
from gateway import testing
from gateway.receiver import verify_webhook
from tests.support.processes import COMMAND, Gateway, StoreServer, free_port

# The providers' own schedules, run 600 times faster and capped. Ripple publishes none, so it gets Fireblocks'.
_TEN_ATTEMPTS = [0.1 * 2**n for n in range(9)]
RETRY_WAITS = {"dfns": [0.1, 1.2, 12, 30], "fireblocks": _TEN_ATTEMPTS, "ripple": _TEN_ATTEMPTS}
FAULTS = ("kill a gateway", "restart the store", "stop the monitor", "kill a gateway", "freeze the store", "kill both")
WITHOUT_REDRIVER = (
    sys.executable,
    "-c",
    "import asyncio, gateway.cli, gateway.inbound.signaller as s;"
    "s.Signaller.run_redriver = lambda self: asyncio.sleep(0); gateway.cli.main()",
)


class FaultRun:
    def __init__(
        self, folder: Path, approvals: int, faults: int, rate: float, seed: int, redriver: bool = True
    ) -> None:
        self._chance, self._fault_count, self._rate = random.Random(seed), faults, rate
        truths, self._calls = make_plan(approvals, self._chance)
        self._faults = [
            (FAULTS[n % len(FAULTS)], self._chance.randrange(2), self._chance.uniform(0.3, 2)) for n in range(faults)
        ]
        self.books = Books(truths, {(call.subject, call.decision) for call in self._calls if call.forged})
        self.faults_done: Counter[str] = Counter()
        # The application has not yet written these when their callback comes, so it first answers 404.
        self._unknown = {subject for subject in truths if self._chance.random() < 0.02}
        self._monitor_is_up, self._store_is_away = True, False
        self._secrets: dict[str, str] = {}
        self._sent = 0

        fireblocks = testing.FireblocksSigner()
        self._jwks = fireblocks.jwks()
        self._signers = {
            False: {
                "ripple": testing.RippleSigner("real"),
                "dfns": testing.DfnsSigner("real"),
                "fireblocks": fireblocks,
            },
            True: {
                "ripple": testing.RippleSigner("guess"),
                "dfns": testing.DfnsSigner("guess"),
                "fireblocks": testing.FireblocksSigner(kid=fireblocks.kid),
            },
        }
        self._port = free_port()
        self._store = StoreServer(folder / "store")
        settings = {
            "GATEWAY_ENV": "development",  # Only so that it may deliver to loopback.
            "GATEWAY_REDIS_URL": self._store.url,
            "MONITOR_URL": f"http://127.0.0.1:{self._port}/monitor",
            "RIPPLE_WEBHOOK_SECRET": "real",
            "RIPPLE_DOMAIN_IDS": DOMAIN,
            "DFNS_WEBHOOK_SECRET": "real",
            "FIREBLOCKS_JWKS_URL": f"http://127.0.0.1:{self._port}/jwks",
            "FIREBLOCKS_ACK": "stored",
            "OUTBOUND_ALLOW_LOOPBACK": 1,
            "OUTBOUND_RETRY_BASE": 0.5,
            "OUTBOUND_TIMEOUT": 3,
        }
        command = COMMAND if redriver else WITHOUT_REDRIVER
        self._gateways = [Gateway(folder / f"gateway-{n}", settings, command=command) for n in range(2)]

    async def run(self, patience: float = 90) -> Counter[str]:
        async with contextlib.AsyncExitStack() as stack:
            await self._start(stack)
            session = await stack.enter_async_context(aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=20)))
            async with asyncio.TaskGroup() as tasks:
                tasks.create_task(self._inflict_faults())
                for call in self._calls:
                    tasks.create_task(self._send(session, call))
                    self._sent += 1
                    if self._sent % 10 == 0:
                        await asyncio.sleep(10 / self._rate)
            deadline = time.monotonic() + patience
            while time.monotonic() < deadline and any(map(self.books.audit().get, MUST_BE_ZERO)):
                await asyncio.sleep(1)
            # Whatever is still queued could yet be a wrong signal, so the books stay open for it.
            while time.monotonic() < deadline and self._gateways[0].metric("unsettled_decisions") > 0:
                await asyncio.sleep(1)
        return self.books.audit()

    async def _start(self, stack: contextlib.AsyncExitStack) -> None:
        application = web.Application()
        application.add_routes(
            [
                web.post("/monitor", self._monitor),
                web.post("/events/{name}", self._subscriber),
                web.get("/jwks", self._keys),
            ]
        )
        runner = web.AppRunner(application, access_log=None)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", self._port, backlog=1024).start()
        stack.callback(self._store.start().kill)
        for gateway in self._gateways:
            stack.push_async_callback(asyncio.to_thread, (await asyncio.to_thread(gateway.start)).close)
        for name, providers in SUBSCRIBERS.items():
            endpoint = {"url": f"http://127.0.0.1:{self._port}/events/{name}", "scopes": {"provider": providers}}
            self._secrets[name] = self._gateways[0].data("POST", "/webhooks", endpoint)["signingSecret"]

    async def _send(self, session: aiohttp.ClientSession, call: Call) -> None:
        """Like a provider, it tries again only after silence or a 5xx, and only so often."""
        for wait in (0, *RETRY_WAITS[call.provider]):
            await asyncio.sleep(wait)
            body, headers = self._signers[call.forged][call.provider].sign(call.payload())
            url = f"{self._chance.choice(self._gateways).url}/api/webhooks/{call.provider}"
            self.books.senders["attempts"] += 1
            with contextlib.suppress(aiohttp.ClientError, TimeoutError):
                async with session.post(url, data=body, headers=headers) as response:
                    outcome = (await response.json())["outcome"]
                if response.status < 500:
                    self.books.senders["forgeries not refused"] += call.forged and outcome != "bad_signature"
                    self.books.senders["forgeries" if call.forged else "real calls"] += 1
                    return
        self.books.senders["calls that the provider gave up on"] += 1

    async def _inflict_faults(self) -> None:
        for number, (fault, which, seconds) in enumerate(self._faults, 1):
            while self._sent < len(self._calls) * number / (self._fault_count + 1):
                await asyncio.sleep(0.02)
            if fault == "stop the monitor":
                # It stays down into whatever comes next.
                self._monitor_is_up = False
                asyncio.get_running_loop().call_later(2 * seconds + 1, setattr, self, "_monitor_is_up", True)
            elif "store" in fault:
                await self._interrupt_store(fault == "freeze the store", seconds)
            else:
                victims = self._gateways if fault == "kill both" else [self._gateways[which]]
                for gateway in victims:
                    gateway.kill()
                await asyncio.gather(*(asyncio.to_thread(gateway.start) for gateway in victims))
            self.faults_done[fault] += 1

    async def _interrupt_store(self, freeze: bool, seconds: float) -> None:
        self._store_is_away = True
        if freeze:
            self._store.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(1 + seconds)
            self._store.process.send_signal(signal.SIGCONT)
        else:
            self._store.kill()
            await asyncio.sleep(seconds)
            await asyncio.to_thread(self._store.start)
        # Killing a gateway that still holds decisions in memory would lose their outbound events, as documented.
        for gateway in self._gateways:
            async with asyncio.timeout(60):
                while (ready := (await asyncio.to_thread(gateway.http.get, "/readyz")).json())["heldInMemory"] or ready[
                    "store"
                ] != "ok":
                    await asyncio.sleep(0.05)
        self._store_is_away = False

    async def _monitor(self, request: web.Request) -> web.Response:
        try:
            decision = json.loads(await request.read())
        except ConnectionError:
            return web.Response(status=400)
        if not self._monitor_is_up:
            return web.Response(status=503)
        if decision["subjectId"] in self._unknown:
            self._unknown.remove(decision["subjectId"])
            return web.Response(status=404)
        self.books.heard[decision["subjectId"]].append(Heard(decision, self._store_is_away))
        return web.Response()

    async def _subscriber(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        try:
            event = verify_webhook(await request.read(), request.headers, self._secrets[name])
        except ConnectionError:
            return web.Response(status=400)
        if self._chance.random() < 0.01:
            return web.Response(status=500)
        self.books.delivered[name, event["related"]["subjectId"]].append(dict(event))
        return web.Response()

    async def _keys(self, _request: web.Request) -> web.Response:
        return web.json_response(self._jwks)
