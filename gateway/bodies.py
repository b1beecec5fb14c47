"""Reads a request's body under a size cap and a deadline."""

import asyncio

from starlette.types import Receive

BODY_DEADLINE = 10.0


class TooLarge(Exception):
    pass


class Stalled(Exception):
    pass


async def read_body(receive: Receive, content_length: str | None, cap: int) -> bytes:
    """Counts bytes as they arrive. Content-Length can only bring the refusal forward."""
    if content_length and content_length.isdecimal() and int(content_length[-20:]) > cap:
        raise TooLarge(f"the body is over {cap} bytes")
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_DEADLINE):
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
    except TimeoutError:
        raise Stalled(f"the body did not end within {BODY_DEADLINE:g} s") from None
