"""Bounds on callers that connect and then dawdle.

uvicorn's httptools protocol has no deadline or size limit for a request's head, and its `limit_concurrency` turns new
callers away, which is just what a flood of idle connections wants. Here the caller who has dawdled longest goes.
"""

import asyncio
import resource
from collections import OrderedDict
from functools import cache

from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gateway.bodies import ARRIVED, BODY_DEADLINE

MAX_HEAD_BYTES = 32 * 1024
MAX_HEADERS = 100
# For a whole request. A stalled body gets its 408 first.
REQUEST_DEADLINE = BODY_DEADLINE + 5
MAX_UNFINISHED = 4096
MAX_UNFINISHED_BYTES = 24 << 20
# What Python needs to hold one header, beside its text.
_HEADER_OVERHEAD = 130
_TOO_LARGE = b"HTTP/1.1 431 Request Header Fields Too Large\r\ncontent-length: 0\r\nconnection: close\r\n\r\n"


class _Unfinished:
    """This process's connections that owe us a request, oldest first."""

    def __init__(self) -> None:
        self._since: OrderedDict[GuardedProtocol, float] = OrderedDict()
        self._bytes = 0
        self._limit = min(MAX_UNFINISHED, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2)
        self._timer: asyncio.TimerHandle | None = None

    def add(self, connection: "GuardedProtocol") -> None:
        self._since.setdefault(connection, connection.loop.time())
        if len(self._since) > self._limit:
            self._drop(next(iter(self._since)))
        if self._timer is None:
            self._timer = connection.loop.call_later(1, self._drop_overdue, connection.loop)

    def charge(self, connection: "GuardedProtocol", size: int) -> None:
        if connection in self._since:
            connection.held += size
            self._bytes += size
            while self._bytes > MAX_UNFINISHED_BYTES:
                self._drop(next(iter(self._since)))

    def remove(self, connection: "GuardedProtocol") -> None:
        self._since.pop(connection, None)
        self._bytes -= connection.held
        connection.held = 0

    def _drop(self, connection: "GuardedProtocol") -> None:
        self.remove(connection)
        connection.transport.abort()

    def _drop_overdue(self, loop: asyncio.AbstractEventLoop) -> None:
        while self._since and next(iter(self._since.values())) < loop.time() - REQUEST_DEADLINE:
            self._drop(next(iter(self._since)))
        self._timer = loop.call_later(1, self._drop_overdue, loop) if self._since else None


_unfinished = cache(_Unfinished)


class GuardedProtocol(HttpToolsProtocol):
    held = 0  # The bytes of the unfinished request.
    _in_request = False
    _in_head = False

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        _unfinished().add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        _unfinished().remove(self)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        headers_before = len(self.headers) if self._in_request else 0
        super().data_received(data)
        # The usual request comes whole in one read, and costs nothing here.
        if self._in_request:
            _unfinished().add(self)
            if self._in_head or not self.cycle.response_complete:  # The rest of a refused body is thrown away.
                _unfinished().charge(self, len(data) + max(0, len(self.headers) - headers_before) * _HEADER_OVERHEAD)
            if self._in_head and (self.held > MAX_HEAD_BYTES or len(self.headers) > MAX_HEADERS):
                self._refuse_head()
        elif self.cycle is None or self.cycle.response_complete:
            _unfinished().add(self)  # Blank lines begin no request, yet they stop uvicorn's keep-alive timer.

    def on_message_begin(self) -> None:
        self._in_request = self._in_head = True
        super().on_message_begin()

    def on_headers_complete(self) -> None:
        self._in_head = False
        super().on_headers_complete()

    def on_message_complete(self) -> None:
        self._in_request = False
        self.scope[ARRIVED] = True  # type: ignore[literal-required]
        _unfinished().remove(self)
        super().on_message_complete()

    def shutdown(self) -> None:
        self.app_state["on_shutdown"]()
        super().shutdown()

    def _refuse_head(self) -> None:
        if not self.transport.is_closing():
            self.transport.write(_TOO_LARGE)
            self.transport.close()
