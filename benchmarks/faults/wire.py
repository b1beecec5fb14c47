"""A bare HTTP server and client. The run shares two cores with the gateways, and aiohttp would take a fifth of them."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Mapping
from typing import Any

import httptools

DEADLINE = 20.0
# From the path, the headers and the body, to the status and the body.
Handler = Callable[[str, dict[str, str], bytes], tuple[int, bytes]]


class _Served(asyncio.Protocol):
    def __init__(self, handle: Handler, transports: set[asyncio.Transport]) -> None:
        self._handle, self._transports, self._parser = handle, transports, httptools.HttpRequestParser(self)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        self._transports.add(transport)

    def connection_lost(self, _error: Exception | None) -> None:
        self._transports.discard(self._transport)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_message_begin(self) -> None:
        self._path, self._headers, self._body = b"", dict[str, str](), b""

    def on_url(self, url: bytes) -> None:
        self._path += url

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers[name.decode().lower()] = value.decode()

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        status, body = self._handle(self._path.decode(), self._headers, self._body)
        self._transport.write(b"HTTP/1.1 %d -\r\ncontent-length: %d\r\n\r\n%s" % (status, len(body), body))


@contextlib.asynccontextmanager
async def serving(handle: Handler, port: int) -> AsyncIterator[None]:
    transports: set[asyncio.Transport] = set()
    loop = asyncio.get_running_loop()
    server = await loop.create_server(lambda: _Served(handle, transports), "127.0.0.1", port, backlog=1024)
    try:
        yield
    finally:
        server.close()
        for transport in list(transports):
            transport.abort()
        await asyncio.sleep(0)


class _Connection(asyncio.Protocol):
    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        self._parser, self._body = httptools.HttpResponseParser(self), b""
        self._answer: asyncio.Future[tuple[int, bytes]] | None = None

    def connection_lost(self, _error: Exception | None) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_exception(ConnectionResetError())

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        if self._answer and not self._answer.done():
            self._answer.set_result((self._parser.get_status_code(), self._body))

    def ask(self, request: bytes) -> asyncio.Future[tuple[int, bytes]]:
        self._answer, self._body = asyncio.get_running_loop().create_future(), b""
        self.transport.write(request)
        return self._answer


class Client:
    def __init__(self) -> None:
        self._idle: dict[int, list[_Connection]] = defaultdict(list)

    async def post(self, port: int, path: str, headers: Mapping[str, str], body: bytes) -> tuple[int, bytes]:
        """The status and the body. Raises OSError, of which TimeoutError is one."""
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        head = f"POST {path} HTTP/1.1\r\nhost: 127.0.0.1:{port}\r\ncontent-length: {len(body)}\r\n{lines}\r\n"
        async with asyncio.timeout(DEADLINE):
            connection = await self._connection(port)
            try:
                answer = await connection.ask(head.encode() + body)
            except BaseException:
                connection.transport.abort()
                raise
        self._idle[port].append(connection)
        return answer

    def close(self) -> None:
        for connections in self._idle.values():
            for connection in connections:
                connection.transport.abort()

    async def _connection(self, port: int) -> _Connection:
        while self._idle[port]:
            if not (connection := self._idle[port].pop()).transport.is_closing():
                return connection
        _, connection = await asyncio.get_running_loop().create_connection(_Connection, "127.0.0.1", port)
        if connection.transport.is_closing():
            raise ConnectionResetError
        return connection
