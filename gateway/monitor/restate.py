"""Restate as the monitor: a workflow's shared handler resolves a durable promise. https://docs.restate.dev"""

from yarl import URL

from gateway.monitor.clients import HttpMonitor, Result
from gateway.sender import Answer
from providers.model import ApprovalRef
from providers.provider import url_path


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

    def _route(self, ref: ApprovalRef, signal_id: str, redrive: str | None) -> tuple[URL, str]:
        key = self._key.format(
            approval=":".join(filter(None, (ref.provider, ref.domain_id, ref.subject_id))),
            provider=ref.provider,
            domainId=ref.domain_id or "",
            subjectId=ref.subject_id,
        )
        # A call, not `/send`, which would hide failures.
        path = self._url.raw_path.rstrip("/") + url_path(self._workflow, key, self._handler)
        # Restate answers a key that it has seen with the stored result, so a redrive needs its own to be heard.
        return self._url.with_path(path, encoded=True), f"{signal_id}-{redrive}" if redrive else signal_id

    def _failure(self, answer: Answer) -> Result:
        # Before 1.7.4 there is no error-source header, and only an invocation's errors carry an id.
        source = answer.headers.get("x-restate-error-source")
        from_handler = source == "invocation" if source else "x-restate-id" in answer.headers
        if not from_handler or answer.status in (401, 403):
            return Result.RETRYABLE  # The service is not registered yet, or our own settings are wrong.
        # A handler's terminal error is 500 by default, yet permanent.
        return Result.UNMATCHED if answer.status == 404 else Result.REFUSED
