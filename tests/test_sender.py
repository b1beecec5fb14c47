"""The sender's own HTTP, against a peer that answers in raw bytes."""

import asyncio
import base64
import contextlib

import pytest
from yarl import URL

from gateway.http.sender import Sender

pytestmark = pytest.mark.anyio
OK, BROKEN = (b"HTTP/1.1 %d X\r\ncontent-length: 0\r\n\r\n" % status for status in (200, 500))


@contextlib.asynccontextmanager
async def peer(*answers):
    """Yields a sender, the peer's URL, and each request's head with the connection that it came on."""
    left, requests = list(answers), []

    async def serve(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                requests.append((await reader.readuntil(b"\r\n\r\n{}"), writer))
                writer.write(left.pop(0))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        sender = Sender(5)
        yield sender, URL(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/a?b=c"), requests
        await sender.close()
        for _, writer in requests:
            writer.close()
            await writer.wait_closed()


async def test_interim_answers_are_skipped_and_the_connection_is_used_again():
    async with peer(b"HTTP/1.1 103 Early Hints\r\n\r\n" + BROKEN, OK) as (sender, url, requests):
        assert [(await sender.post(url, b"{}", {})).status for _ in range(2)] == [500, 200]
        assert requests[0][1] is requests[1][1]


async def test_an_answer_that_nobody_asked_for_settles_nothing():
    async with peer(OK, BROKEN) as (sender, url, requests):
        await sender.post(url, b"{}", {})
        requests[0][1].write(OK)
        [[(idle, _)]] = sender._pool._conns.values()
        async with asyncio.timeout(5):
            while not idle.should_close:
                await asyncio.sleep(0)
        assert (await sender.post(url, b"{}", {})).status == 500


async def test_a_password_in_the_url_becomes_a_header():
    async with peer(OK) as (sender, url, requests):
        await sender.post(url.with_user("user").with_password("p@ss"), b"{}", {})
        assert requests[0][0].startswith(b"POST /a?b=c HTTP/1.1\r\n")
        assert b"Basic " + base64.b64encode(b"user:p@ss") in requests[0][0]
