"""Restate as the monitor: a workflow's shared handler resolves a durable promise. https://docs.restate.dev"""

import asyncio
import re
import secrets

from yarl import URL

from gateway.http.sender import Answer, SendError
from gateway.monitor.clients import HttpMonitor, Reply, Result
from gateway.providers.model import ApprovalRef, Decision
from gateway.providers.provider import url_path

_ABORTED = re.compile(rb'"message":\s*"(killed|cancell?ed)"')


class RestateMonitor(HttpMonitor):
    def __init__(
        self,
        url: str,
        *,
        secret: bytes | None,
        token: str | None,
        timeout: float,
        workflow: str,
        key: str,
        handler: str,
    ) -> None:
        super().__init__(url, secret=secret, token=token, timeout=timeout)
        self._workflow, self._key, self._handler = workflow, key, handler
        self._timeout = timeout

    async def signal(self, ref: ApprovalRef, decision: Decision, body: bytes, redrive: str | None = None) -> Reply:
        signal_id = ref.decision_id(decision)
        # Restate answers an idempotency key that it has seen with the stored result. So a redrive needs its own key to
        # be heard, and so does a reversal, whose id may have gone out without `supersedes` during a store outage.
        reversal = None if body.endswith(b'"supersedes":null}') else "reversal"
        key = "-".join(filter(None, (signal_id, reversal, redrive)))
        url = self._url_of(ref)
        try:
            async with asyncio.timeout(self._timeout):
                reply = _reply(await self._sender.post(url, body, self._headers(signal_id, body, key)))
                if reply.result is Result.UNMATCHED:  # It may be a stored result, so ask the handler afresh.
                    key += "-" + secrets.token_hex(8)
                    reply = _reply(await self._sender.post(url, body, self._headers(signal_id, body, key)))
        except SendError as error:
            return Reply(Result.RETRYABLE, str(error))
        except TimeoutError:
            return Reply(Result.RETRYABLE, f"no whole answer within {self._timeout:g} s")
        return reply

    def _url_of(self, ref: ApprovalRef) -> URL:
        key = self._key.format(
            approval=":".join(filter(None, (ref.provider, ref.domain_id, ref.subject_id))),
            provider=ref.provider,
            domainId=ref.domain_id or "",
            subjectId=ref.subject_id,
        )
        # A call, not `/send`, which would hide failures.
        path = self._url.raw_path.rstrip("/") + url_path(self._workflow, key, self._handler)
        return self._url.with_path(path, encoded=True)


def _reply(answer: Answer) -> Reply:
    if 200 <= answer.status < 300:
        return Reply(Result.SETTLED)
    detail = f"the monitor answered {answer.status}"
    # Before 1.7.4 there is no error-source header, and only an invocation's errors carry an id.
    source = answer.headers.get("x-restate-error-source")
    from_handler = source == "invocation" if source else "x-restate-id" in answer.headers
    if answer.status == 409:
        # The promise is already resolved, unless an operator ended the invocation, which is 409 too.
        aborted = _ABORTED.search(answer.excerpt)
        return Reply(Result.REFUSED, f"the invocation was {aborted[1].decode()}") if aborted else Reply(Result.SETTLED)
    if not from_handler or answer.status in (401, 403):
        return Reply(Result.RETRYABLE, detail)  # The service is not registered yet, or our own settings are wrong.
    # A handler's terminal error is 500 by default, yet permanent.
    return Reply(Result.UNMATCHED if answer.status == 404 else Result.REFUSED, detail)
