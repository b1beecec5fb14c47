"""API keys, and the limit on guessing them."""

import hashlib
import time
from collections.abc import Iterable, Iterator

from starlette.requests import Request

from gateway.errors import Refusal
from gateway.logs import Throttle, log
from gateway.settings.schema import ApiKey

FAILURES_PER_MINUTE = 20
MAX_ADDRESSES = 10_000


class Keyring:
    def __init__(self, keys: Iterable[ApiKey]) -> None:
        # Found by hash, so the time that a look-up takes says nothing about a key.
        self._by_hash = {hashlib.sha256(key.key.encode()).digest(): key for key in keys}
        self._failures: dict[str, int] = {}
        self._minute = 0
        self._throttle = Throttle(10, 60)

    def __iter__(self) -> Iterator[ApiKey]:
        return iter(self._by_hash.values())

    def of_request(self, request: Request) -> ApiKey:
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        return self.identify(request.headers.get("x-api-key") or (token if scheme.lower() == "bearer" else ""), request)

    def identify(self, offered: str, request: Request) -> ApiKey:
        """The key is looked at before the limit, so failures from a shared address never lock a right key out."""
        if key := self._by_hash.get(hashlib.sha256(offered.strip().encode(errors="replace")).digest()):
            return key
        if offered and self._count_failure(request.client.host if request.client else "") > FAILURES_PER_MINUTE:
            message = "Too many wrong API keys came from this address."
            raise Refusal(429, "TOO_MANY_ATTEMPTS", message, "Send a valid key.", retryable=True)
        fix = "Send a valid key in X-Api-Key." if self._by_hash else "Set GATEWAY_API_KEY on the gateway."
        raise Refusal(401, "UNAUTHORIZED", "The API key is missing or wrong.", fix)

    def _count_failure(self, client: str) -> int:
        if (extra := self._throttle.admit()) is not None:
            log.warning("wrong API key", client=client, **extra)
        if (minute := int(time.monotonic() // 60)) != self._minute:
            self._minute, self._failures = minute, {}
        if client not in self._failures and len(self._failures) >= MAX_ADDRESSES:
            client = "others"
        self._failures[client] = self._failures.get(client, 0) + 1
        return self._failures[client]


def require(key: ApiKey, scope: str) -> None:
    if scope not in key.scopes:
        raise Refusal(403, "FORBIDDEN", f"This API key lacks the {scope} scope.", "Use a key that has it.")
