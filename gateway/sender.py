"""The one way out for monitor signals and deliveries: a POST under a deadline, with a bounded answer."""

import asyncio
import os
from collections.abc import Mapping
from enum import StrEnum

import aiohttp
from aiohttp.abc import AbstractResolver
from msgspec import Struct
from yarl import URL

MAX_ANSWER_BYTES = 65_536
EXCERPT_BYTES = 1024
MAX_CONNECT_SECONDS = 5.0
# Below the 5 s after which many servers close an idle connection, so that we seldom pick one that is closing.
KEEP_ALIVE_SECONDS = 4.0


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
        self._deadline, self._max_connections, self._resolver, self._dialer = (
            deadline,
            max_connections,
            resolver,
            dialer,
        )
        self._session: aiohttp.ClientSession | None = None

    async def post(self, url: URL, body: bytes, headers: Mapping[str, str]) -> Answer:
        session = self._session or self._open()
        try:
            # Not aiohttp's `total`, which rounds up to whole seconds.
            async with (
                asyncio.timeout(self._deadline),
                session.post(url, data=body, headers=headers, allow_redirects=False) as response,
            ):
                excerpt, size = b"", 0
                # A longer answer is abandoned, and its connection closed.
                while size <= MAX_ANSWER_BYTES and (chunk := await response.content.readany()):
                    excerpt += chunk[: EXCERPT_BYTES - len(excerpt)]
                    size += len(chunk)
                return Answer(response.status, response.headers, excerpt)
        except Exception as error:  # aiohttp lets out several kinds, and each is this attempt's failure.
            raise self._classify(error) from None

    async def close(self) -> None:
        if self._session:
            await self._session.close()

    def _open(self) -> aiohttp.ClientSession:
        connector = aiohttp.TCPConnector(
            limit=self._max_connections,
            resolver=self._resolver,
            use_dns_cache=self._resolver is None,  # A resolver of ours vets each new connection.
            socket_factory=self._dialer,
            keepalive_timeout=KEEP_ALIVE_SECONDS,
        )
        self._session = aiohttp.ClientSession(
            connector=connector,
            timeout=aiohttp.ClientTimeout(
                sock_connect=min(MAX_CONNECT_SECONDS, self._deadline * 0.8), ceil_threshold=60
            ),
            headers={
                "content-type": "application/json",
                "user-agent": "custody-gateway",
                "accept-encoding": "identity",
            },
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            trust_env=False,
        )
        return self._session

    def _classify(self, error: Exception) -> SendError:
        match error:
            case aiohttp.ClientConnectorDNSError():
                return SendError(Stage.DNS, error.os_error.strerror or "the name has no address")
            case aiohttp.ClientConnectorCertificateError():
                cause = getattr(error.certificate_error, "verify_message", "it is not valid")
                return SendError(Stage.TLS, f"the certificate was refused: {cause}")
            case aiohttp.ClientSSLError():
                return SendError(Stage.TLS, "the TLS handshake failed")
            case aiohttp.ConnectionTimeoutError():
                return SendError(Stage.CONNECT, "connecting timed out")
            case aiohttp.ClientConnectorError():
                return SendError(
                    Stage.CONNECT, f"connecting failed: {os.strerror(error.errno) if error.errno else 'aborted'}"
                )
            case TimeoutError():
                return SendError(Stage.READ, f"no whole answer within {self._deadline:g} s")
            case _:
                return SendError(Stage.PROTOCOL, f"the answer broke off or is not HTTP ({type(error).__name__})")
