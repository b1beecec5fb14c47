"""The monitor and the subscribers, as lean as can be, since they share a core with the store and the load.

POST /monitor and /events note when each subject first came. /hang never answers, and /refuse says 422. GET on the
same path gives the notes, and DELETE clears them.
"""

import asyncio
import json
import re
import sys
import time
from collections import defaultdict
from typing import Any

import httptools
import uvloop

_SUBJECT = re.compile(rb'"subjectId": ?"([^"]+)"')
_arrivals: dict[bytes, dict[str, float]] = defaultdict(dict)


class Sink(asyncio.Protocol):
    def connection_made(self, transport: Any) -> None:
        self._transport, self._parser, self._path, self._body = transport, httptools.HttpRequestParser(self), b"", b""

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_url(self, url: bytes) -> None:
        self._path += url

    def on_body(self, body: bytes) -> None:
        self._body += body

    def on_message_complete(self) -> None:
        path, _, query = self._path.partition(b"?")
        method, body, answer = self._parser.get_method(), self._body, b""
        self._path = self._body = b""
        if method == b"DELETE":
            _arrivals.clear()
        elif method == b"GET":
            answer = json.dumps(len(_arrivals[path]) if query == b"count" else _arrivals[path]).encode()
        elif path == b"/hang":
            return
        elif path == b"/refuse":
            self._transport.write(b"HTTP/1.1 422 Unprocessable\r\ncontent-length: 0\r\n\r\n")
            return
        elif path != b"/discard" and (subject := _SUBJECT.search(body)):
            _arrivals[path].setdefault(subject[1].decode(), time.monotonic())
        self._transport.write(b"HTTP/1.1 200 OK\r\ncontent-length: %d\r\n\r\n%s" % (len(answer), answer))


async def main() -> None:
    server = await asyncio.get_running_loop().create_server(Sink, "127.0.0.1", int(sys.argv[1]), backlog=2048)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(main())
