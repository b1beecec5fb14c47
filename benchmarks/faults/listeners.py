"""The monitor, the subscribers and Fireblocks' key server. They write what they take into the books."""

import json
import random
from contextlib import AbstractAsyncContextManager
from typing import Any

from benchmarks.faults.books import Books
from benchmarks.faults.wire import serving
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

    def running(self) -> AbstractAsyncContextManager[None]:
        return serving(self._answer, self._port)

    def _answer(self, path: str, headers: dict[str, str], body: bytes) -> tuple[int, bytes]:
        if path == "/jwks":
            return 200, json.dumps(self._jwks).encode()
        if path == "/monitor":
            return self._monitor(json.loads(body)), b""
        name = path.removeprefix("/events/")
        if self._chance.random() < 0.01:
            return 500, b""
        self._books.note_event(name, verify_webhook(body, headers, self.secrets[name]))
        return 200, b""

    def _monitor(self, signal: dict[str, Any]) -> int:
        if not self.monitor_is_up:
            self.signals_turned_away += 1
            return 503
        if signal["subjectId"] not in self._known:
            self._known.add(signal["subjectId"])
            if self._chance.random() < 0.02:  # The callback has outrun the application's own write.
                return 404
        self._books.note_signal(signal)
        return 200
