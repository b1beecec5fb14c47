"""The builtin and http monitors."""

import time
from abc import ABC, abstractmethod
from enum import StrEnum

from msgspec import Struct
from yarl import URL

from gateway.sender import Answer, Sender, SendError
from gateway.standard_webhooks import signed_headers
from providers.model import ApprovalRef, Decision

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
        self._headers = {"authorization": f"Bearer {token}"} if token else {}
        self._sender = Sender(timeout, max_connections=MAX_CONNECTIONS)

    async def signal(self, ref: ApprovalRef, decision: Decision, body: bytes, redrive: str | None = None) -> Reply:
        signal_id = ref.decision_id(decision)
        url, idempotency_key = self._route(ref, signal_id, redrive)
        headers = self._headers | {"idempotency-key": idempotency_key}
        if self._secret:
            headers |= signed_headers([self._secret], signal_id, time.time(), body)
        try:
            answer = await self._sender.post(url, body, headers)
        except SendError as error:
            return Reply(Result.RETRYABLE, str(error))
        if 200 <= answer.status < 300 or answer.status == 409:
            return Reply(Result.SETTLED)
        return Reply(self._failure(answer), f"the monitor answered {answer.status}")

    async def close(self) -> None:
        await self._sender.close()

    def _route(self, ref: ApprovalRef, signal_id: str, redrive: str | None) -> tuple[URL, str]:
        """Where to POST, and with which Idempotency-Key."""
        return self._url, signal_id

    def _failure(self, answer: Answer) -> Result:
        if answer.status == 404:
            return Result.UNMATCHED
        if 400 <= answer.status < 500 and answer.status not in _RETRYABLE_4XX:
            return Result.REFUSED
        return Result.RETRYABLE
