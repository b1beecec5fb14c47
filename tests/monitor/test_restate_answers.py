"""What the real server in test_restate.py cannot be made to say: older versions' answers, and Restate Cloud's."""

import pytest

from gateway.monitor import RestateMonitor, Result
from gateway.providers.model import ApprovalRef, Decision

pytestmark = pytest.mark.anyio


async def signal(server, path="", key="{approval}"):
    names = {"workflow": "Payout", "key": key, "handler": "decide"}
    monitor = RestateMonitor(server.url + path, secret=b"k" * 32, token="a-token", timeout=10, **names)
    try:
        return await monitor.signal(ApprovalRef("ripple", "a/b", "ours"), Decision.APPROVED, b'{"supersedes":null}')
    finally:
        await monitor.close()


@pytest.mark.parametrize(
    ("status", "headers", "result"),
    [
        (500, {"x-restate-id": "inv_1"}, Result.REFUSED),
        (500, {}, Result.RETRYABLE),
        (404, {"x-restate-id": "inv_1"}, Result.UNMATCHED),
        (404, {}, Result.RETRYABLE),
        (401, {}, Result.RETRYABLE),
        (403, {"x-restate-error-source": "invocation"}, Result.RETRYABLE),
        (400, {"x-restate-error-source": "ingress"}, Result.RETRYABLE),
        (503, {"x-restate-error-source": "ingress", "x-restate-id": "inv_1"}, Result.RETRYABLE),
    ],
)
async def test_answers(lab, status, headers, result):
    assert (await signal(lab.stand_in((status, b"", headers)))).result is result


async def test_the_request(lab):
    server = lab.stand_in()
    assert (await signal(server, "/ingress/", "{domainId}.{provider}.{subjectId}")).result is Result.SETTLED
    [request] = server.requests
    assert request.path == "/ingress/Payout/ours.ripple.a%2Fb/decide"
    assert request.headers["authorization"] == "Bearer a-token"
    assert request.headers["idempotency-key"] == request.headers["webhook-id"]
