"""What the gateway is compared with: the floor, and the recipe that a team would write."""

import hmac
import json
import os
from collections.abc import Awaitable, Callable
from typing import Any

import httpx
import redis.asyncio
from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

SECRET = "benchmark-secret"


async def _verified(request: Request) -> Any:
    body = await request.body()
    expected = hmac.new(SECRET.encode(), body, "sha256").hexdigest()
    return json.loads(body) if hmac.compare_digest(expected, request.headers["x-ripple-webhook-signature"]) else None


def _app(handler: Callable[[Request], Awaitable[Response]]) -> Starlette:
    return Starlette(routes=[Route("/api/webhooks/ripple", handler, methods=["POST"])])


def floor() -> Starlette:
    async def handler(request: Request) -> Response:
        return Response(status_code=200 if await _verified(request) else 410)

    return _app(handler)


def recipe() -> Starlette:
    store, client = redis.asyncio.Redis.from_url(os.environ["STORE"]), httpx.AsyncClient()

    async def handler(request: Request) -> Response:
        if (event := await _verified(request)) is None:
            return Response(status_code=410)
        if await store.set(f"seen:{event['id']}", 1, nx=True, ex=600):
            await client.post(os.environ["MONITOR"], json={"subjectId": event["payload"]["id"], "decision": "approved"})
        return Response()

    return _app(handler)


# Debian's `webhook`: it checks the HMAC, runs `true`, and waits for it.
WEBHOOK_HOOKS = [
    {
        "id": "ripple",
        "execute-command": "/bin/true",
        "include-command-output-in-response": True,
        "trigger-rule-mismatch-http-response-code": 410,
        "trigger-rule": {
            "match": {
                "type": "payload-hmac-sha256",
                "secret": SECRET,
                "parameter": {"source": "header", "name": "x-ripple-webhook-signature"},
            }
        },
    }
]
