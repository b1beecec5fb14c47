"""The one way out for monitor signals and deliveries: a POST under a deadline, with a bounded answer.

It uses aiohttp's pool, TLS and parser, but not its ClientSession. A session's redirects, cookies, proxies and
decompression are all unwanted here, and passing through it took a third of a callback's time.
"""

import asyncio
import os
from collections.abc import Mapping
from enum import StrEnum
from functools import lru_cache

import aiohttp
from aiohttp.abc import AbstractResolver
from aiohttp.connector import Connection
from msgspec import Struct
from yarl import URL

MAX_ANSWER_BYTES = 65_536
EXCERPT_BYTES = 1024
MAX_CONNECT_SECONDS = 5.0
# Below the 5 s after which many servers close an idle connection, so that we seldom pick one that is closing.
KEEP_ALIVE_SECONDS = 4.0
_FIXED_HEADERS = {"content-type": "application/json", "user-agent": "custody-gateway", "accept-encoding": "identity"}


class Stage(StrEnum):
    """Where a POST failed, under the name of its failure class."""

    DNS = "DNS_FAIL"
    TLS = "TLS_FAIL"
    CONNECT = "CONNECT_TIMEOUT"
    READ = "READ_TIMEOUT"
    PROTOCOL = "INVALID_RESPONSE"


class SendError(Exception):
    """The message leaves out the URL, which may hold a secret."""

    def __init__(self, stage: Stage, message: str) -> None:
        super().__init__(message)
        self.stage = stage


class Answer(Struct, frozen=True):
    status: int
    headers: Mapping[str, str]
    excerpt: bytes


class Sender:
    def __init__(
        self,
        deadline: float,
        *,
        max_connections: int = 0,
        resolver: AbstractResolver | None = None,
        dialer: aiohttp.SocketFactoryType | None = None,
    ) -> None:
        """It must be made inside the event loop that will use it."""
        self._deadline = deadline
        self._connecting = aiohttp.ClientTimeout(
            sock_connect=min(MAX_CONNECT_SECONDS, deadline * 0.8), ceil_threshold=60
        )
        self._target = lru_cache(2048)(_target)
        self._pool = aiohttp.TCPConnector(
            limit=max_connections,
            resolver=resolver,
            use_dns_cache=resolver is None,  # A resolver of ours vets each new connection.
            socket_factory=dialer,
            keepalive_timeout=KEEP_ALIVE_SECONDS,
        )

    async def post(self, url: URL, body: bytes, headers: Mapping[str, str]) -> Answer:
        connection = None
        try:
            target, head = self._target(url)
            request = b"%s%scontent-length: %d\r\n\r\n%s" % (head, _header_lines(headers), len(body), body)
            async with asyncio.timeout(self._deadline):
                connection = await self._connect(target)
                try:
                    answer = await _exchange(connection, request)
                except BaseException:
                    if connection.transport:
                        connection.transport.abort()  # A polite close would wait for a peer that has stopped reading.
                    connection.close()
                    raise
                connection.release()  # It is closed instead if the answer says so, or was not read to its end.
                return answer
        except Exception as error:  # aiohttp lets out several kinds, and each is this attempt's failure.
            raise self._classify(error, connected=connection is not None) from None

    async def close(self) -> None:
        await self._pool.close()

    async def _connect(self, target: aiohttp.ClientRequest) -> Connection:
        """The pool hands out even a connection on which the peer spoke unasked, and that would pass for our answer."""
        for _ in range(4):
            connection = await self._pool.connect(target, [], self._connecting)
            if connection.protocol is not None and not connection.protocol.should_close:
                return connection
            connection.close()
        raise ConnectionResetError

    def _classify(self, error: Exception, connected: bool) -> SendError:
        match error:
            case aiohttp.ClientConnectorDNSError():
                return SendError(Stage.DNS, error.os_error.strerror or "the name has no address")
            case aiohttp.ClientConnectorCertificateError():
                cause = getattr(error.certificate_error, "verify_message", "it is not valid")
                return SendError(Stage.TLS, f"the certificate was refused: {cause}")
            case aiohttp.ClientSSLError():
                return SendError(Stage.TLS, "the TLS handshake failed")
            case aiohttp.ClientConnectorError():
                return SendError(
                    Stage.CONNECT, f"connecting failed: {os.strerror(error.errno) if error.errno else 'aborted'}"
                )
            case TimeoutError() if not connected:
                return SendError(Stage.CONNECT, "connecting timed out")
            case TimeoutError():
                return SendError(Stage.READ, f"no whole answer within {self._deadline:g} s")
            case _:
                return SendError(Stage.PROTOCOL, f"the answer broke off or is not HTTP ({type(error).__name__})")


def _target(url: URL) -> tuple[aiohttp.ClientRequest, bytes]:
    """What the pool needs to find a connection, and the lines that start every request to this URL."""
    target = aiohttp.ClientRequest("POST", url, headers=_FIXED_HEADERS, loop=asyncio.get_running_loop())
    # aiohttp has added Host, and Authorization for a URL with a password.
    headers = {name: value for name, value in target.headers.items() if name.lower() != "content-length"}
    return target, f"POST {url.raw_path_qs} HTTP/1.1\r\n".encode() + _header_lines(headers)


def _header_lines(headers: Mapping[str, str]) -> bytes:
    if not "".join(headers.values()).isprintable():
        raise ValueError("a header holds a control character")
    return "".join([f"{name}: {value}\r\n" for name, value in headers.items()]).encode()


async def _exchange(connection: Connection, request: bytes) -> Answer:
    protocol, transport = connection.protocol, connection.transport
    if protocol is None or transport is None:
        raise ConnectionResetError
    protocol.set_response_params(read_until_eof=True, auto_decompress=False)
    transport.write(request)
    message, content = await protocol.read()
    while 100 <= message.code < 200 and message.code != 101:  # An interim answer, such as Early Hints.
        message, content = await protocol.read()
    excerpt, size = b"", 0
    while size <= MAX_ANSWER_BYTES and not content.at_eof():
        chunk = await content.readany()
        excerpt += chunk[: EXCERPT_BYTES - len(excerpt)]
        size += len(chunk)
    if size > MAX_ANSWER_BYTES or transport.get_write_buffer_size():
        transport.abort()  # One side still has bytes under way, which the next request must not meet.
    return Answer(message.code, message.headers, excerpt)
