"""Reads a request's body under a size cap and a deadline."""

import asyncio

from starlette.types import Receive, Scope

BODY_DEADLINE = 10.0
# The server sets this key of the scope once a whole request is in. Then nothing can stall, and no timer is needed.
ARRIVED = "gateway.arrived"


class TooLarge(Exception):
    pass


class Stalled(Exception):
    pass


async def read_body(scope: Scope, receive: Receive, content_length: str | None, cap: int) -> bytes:
    """Counts bytes as they arrive. Content-Length can only bring the refusal forward."""
    if content_length and content_length.isdecimal() and int(content_length[-20:]) > cap:
        raise TooLarge(f"the body is over {cap} bytes")
    if ARRIVED in scope:
        return await _read(receive, cap)
    try:
        async with asyncio.timeout(BODY_DEADLINE):
            return await _read(receive, cap)
    except TimeoutError:
        raise Stalled(f"the body did not end within {BODY_DEADLINE:g} s") from None


async def _read(receive: Receive, cap: int) -> bytes:
    body = bytearray()
    while True:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise Stalled("the caller left before the body ended")
        chunk = message.get("body", b"")
        if len(body) + len(chunk) > cap:
            raise TooLarge(f"the body is over {cap} bytes")
        body += chunk
        if not message.get("more_body"):
            return bytes(body)
