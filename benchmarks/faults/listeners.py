"""The monitor, the subscribers and Fireblocks' key server. They write what they take into the books."""

import contextlib
import json
import random
from collections.abc import AsyncIterator
from typing import Any

from aiohttp import web

from benchmarks.faults.books import Books
from gateway.receiver import verify_webhook
from tests.support.processes import free_port


class Listeners:
    def __init__(self, books: Books, jwks: dict[str, Any], chance: random.Random) -> None:
        self._books, self._jwks, self._chance, self._port = books, jwks, chance, free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self.secrets: dict[str, str] = {}  # By subscriber.
        self.monitor_is_up = True
        self.signals_turned_away = 0
        self._known: set[str] = set()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        application = web.Application()
        application.router.add_post("/monitor", self._monitor)
        application.router.add_post("/events/{name}", self._subscriber)
        application.router.add_get("/jwks", self._keys)
        runner = web.AppRunner(application, access_log=None)
        await runner.setup()
        try:
            await web.TCPSite(runner, "127.0.0.1", self._port, backlog=1024).start()
            yield
        finally:
            await runner.cleanup()

    async def _monitor(self, request: web.Request) -> web.Response:
        try:
            signal = json.loads(await request.read())
        except ConnectionError:
            return web.Response(status=400)
        if not self.monitor_is_up:
            self.signals_turned_away += 1
            return web.Response(status=503)
        if signal["subjectId"] not in self._known:
            self._known.add(signal["subjectId"])
            if self._chance.random() < 0.02:  # The callback has outrun the application's own write.
                return web.Response(status=404)
        self._books.note_signal(signal)
        return web.Response()

    async def _subscriber(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        try:
            event = verify_webhook(await request.read(), request.headers, self.secrets[name])
        except ConnectionError:
            return web.Response(status=400)
        if self._chance.random() < 0.01:
            return web.Response(status=500)
        self._books.note_event(name, event)
        return web.Response()

    async def _keys(self, _request: web.Request) -> web.Response:
        return web.json_response(self._jwks)
