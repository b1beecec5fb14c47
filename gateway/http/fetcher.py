"""Requests to providers, for key sets and polling: each under a deadline and a size cap."""

import asyncio
from collections.abc import Mapping

import httpx
from msgspec import Struct

from gateway.providers.provider import Request

DEADLINE = 5.0
MAX_BYTES = 1 << 20


class FetchError(Exception):
    pass


class Fetched(Struct, frozen=True):
    status: int
    headers: Mapping[str, str]
    body: bytes


class Fetcher:
    def __init__(self) -> None:
        self._client = httpx.AsyncClient(
            timeout=None,  # httpx's limits are for each read, so a dripping answer would never end.
            headers={"accept": "application/json", "accept-encoding": "identity", "user-agent": "custody-gateway"},
            # HTTPS_PROXY is honoured, as many banks need, but never for this machine.
            mounts=dict.fromkeys(("all://localhost", "all://127.0.0.1", "all://[::1]")),
        )

    async def fetch(self, request: Request, *, deadline: float = DEADLINE, max_bytes: int = MAX_BYTES) -> Fetched:
        method = "GET" if request.form is None else "POST"
        try:
            async with (
                asyncio.timeout(deadline),
                self._client.stream(method, request.url, headers=request.headers, data=request.form) as response,
            ):
                body = bytearray()
                async for chunk in response.aiter_raw():
                    body += chunk
                    if len(body) > max_bytes:
                        raise FetchError(f"the answer is over {max_bytes} bytes")
                return Fetched(response.status_code, response.headers, bytes(body))
        except TimeoutError:
            raise FetchError(f"no whole answer within {deadline:g} s") from None
        except httpx.ConnectError as error:
            raise FetchError(f"connecting failed: {error}") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            # Only the kind is named, since the text can quote a header that holds a credential.
            raise FetchError(f"the request failed ({type(error).__name__})") from None

    async def close(self) -> None:
        await self._client.aclose()
