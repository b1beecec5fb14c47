"""A real HTTP server on loopback that records its requests and answers as a test says."""

import contextlib
import json
import socket
import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from tests.support.processes import wait_for


@dataclass
class Received:
    method: str
    path: str
    headers: dict
    body: bytes
    connection: object
    status: int | None = None

    @property
    def json(self):
        return json.loads(self.body)


class StandIn(ThreadingHTTPServer):
    """`answer` is a status, `(status, body[, headers])`, or a function of the request that returns one of those.

    A function that returns None has dealt with `request.connection` itself. `hang` is one such.
    """

    request_queue_size = 512

    def __init__(self, answer: Any = 200, tls: Any = None, host: str = "127.0.0.1") -> None:
        super().__init__((host, 0), _Handler)
        if tls:
            self.socket = tls.wrap_socket(self.socket, server_side=True, do_handshake_on_connect=False)
        self.answer, self.requests = answer, []
        self.url = f"{'https' if tls else 'http'}://{host}:{self.server_port}"
        self.closing = threading.Event()
        threading.Thread(target=self.serve_forever, args=(1,), daemon=True).start()

    def hang(self, _request):
        self.closing.wait(100)

    def wait_for_requests(self, count, seconds=20):
        wait_for(lambda: len(self.requests) >= count, seconds, f"{count} requests")
        return list(self.requests)

    def signals(self, subject, status=None):
        """The monitor signals for one subject, or only those that were answered with `status`."""
        requests = [request for request in list(self.requests) if status in (None, request.status)]
        return [request.json for request in requests if request.json["subjectId"] == subject]

    def close(self) -> None:
        self.closing.set()
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # It wakes the thread that listens.
        self.shutdown()
        self.server_close()

    def handle_error(self, request, client_address):
        """Clients that are killed or time out are part of the tests."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_POST(self):
        length = int(self.headers.get("content-length", 0))
        body = self.rfile.read(length)
        if len(body) < length or self.server.closing.is_set():
            self.close_connection = True
            return
        headers = {name.lower(): value for name, value in self.headers.items()}
        request = Received(self.command, self.path, headers, body, self.connection)
        answer = self.server.answer
        self.server.requests.append(request)
        answer = answer(request) if callable(answer) else answer
        if answer is None:
            self.close_connection = True
            return
        request.status, content, extra = (*answer, {})[:3] if isinstance(answer, tuple) else (answer, b"", {})
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        with contextlib.suppress(OSError):
            self.send_response(request.status)
            for name, value in {"content-length": str(len(content)), **extra}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

    do_GET = do_POST

    def log_message(self, *_):
        pass
