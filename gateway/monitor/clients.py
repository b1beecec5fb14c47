"""The builtin and http monitors."""

import time
from abc import ABC, abstractmethod
from enum import StrEnum

from msgspec import Struct
from yarl import URL

from gateway.http.sender import Sender, SendError
from gateway.providers.model import ApprovalRef, Decision
from gateway.standard_webhooks import signed_headers

MAX_CONNECTIONS = 512
# A wrong credential of ours must not discard a decision, so 401 and 403 are among them.
_RETRYABLE_4XX = (401, 403, 408, 425, 429)


class Result(StrEnum):
    SETTLED = "settled"
    RETRYABLE = "retryable"
    UNMATCHED = "unmatched"
    REFUSED = "refused"


class Reply(Struct, frozen=True):
    result: Result
    detail: str = ""


class Monitor(ABC):
    # Whether the decision goes anywhere other than the store.
    outside = True

    @abstractmethod
    async def signal(self, ref: ApprovalRef, decision: Decision, body: bytes, redrive: str | None = None) -> Reply:
        """Never raises. `redrive` names the operator's request that asked for it again, if one did."""

    @abstractmethod
    async def close(self) -> None: ...


class BuiltinMonitor(Monitor):
    """The application asks the gateway, so a decision is settled once it is recorded."""

    outside = False

    async def signal(self, ref: ApprovalRef, decision: Decision, body: bytes, redrive: str | None = None) -> Reply:
        return Reply(Result.SETTLED)

    async def close(self) -> None:
        """It holds nothing open."""


class HttpMonitor(Monitor):
    def __init__(self, url: str, *, secret: bytes | None, token: str | None, timeout: float) -> None:
        self._url, self._secret = URL(url), secret
        self._authorization = {"authorization": f"Bearer {token}"} if token else {}
        self._sender = Sender(timeout, max_connections=MAX_CONNECTIONS)

    async def signal(self, ref: ApprovalRef, decision: Decision, body: bytes, redrive: str | None = None) -> Reply:
        signal_id = ref.decision_id(decision)
        try:
            answer = await self._sender.post(self._url, body, self._headers(signal_id, body, signal_id))
        except SendError as error:
            return Reply(Result.RETRYABLE, str(error))
        status = answer.status
        if 200 <= status < 300 or status == 409:
            return Reply(Result.SETTLED)
        for_good = 400 <= status < 500 and status not in _RETRYABLE_4XX
        result = Result.UNMATCHED if status == 404 else Result.REFUSED if for_good else Result.RETRYABLE
        return Reply(result, f"the monitor answered {status}")

    async def close(self) -> None:
        await self._sender.close()

    def _headers(self, signal_id: str, body: bytes, idempotency_key: str) -> dict[str, str]:
        headers = self._authorization | {"idempotency-key": idempotency_key}
        return headers | signed_headers([self._secret], signal_id, time.time(), body) if self._secret else headers
