"""A subscriber that applies each event once, in whatever order and however often it arrives.

    WEBHOOK_SECRET=dalp_whsk_... python examples/receiver.py 9000

With GATEWAY_URL set it also counter-signs each delivery. A real service keeps the ledger in its database, and writes
it in the same transaction as the work that the event causes.
"""

import json
import logging
import os
import sys
import threading
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from gateway.receiver import (
    Event,
    LifecycleEvent,
    RecalledEvent,
    Receipt,
    RetractedEvent,
    VerificationError,
    make_receipt,
    verify_webhook,
)

MAX_BODY_BYTES = 8 << 20
log = logging.getLogger("receiver")


class Ledger:
    def __init__(self) -> None:
        self.applied: set[str] = set()
        self.states: dict[str, str] = {}
        self._lock = threading.Lock()

    def apply(self, event: LifecycleEvent) -> None:
        event_id = subject = original_id(event)
        with self._lock:
            if event_id in self.applied:
                log.info("%s was applied before", event_id)
                return
            if event["lifecycle_state"] == "retracted" or event["lifecycle_state"] == "recalled":
                subject = event["supersedes"]
                self._withdraw(event)  # The test above has narrowed its type.
            else:
                self.states.setdefault(event_id, event["lifecycle_state"])  # Its withdrawal may have come first.
            self.applied.add(event_id)
            log.info("%s: %s is %s", event["type"], subject, self.states[subject])

    def _withdraw(self, event: RetractedEvent | RecalledEvent) -> None:
        subject = event["supersedes"]
        if subject not in self.applied:
            log.warning("%s supersedes %s, which is unknown here", original_id(event), subject)
        if self.states.get(subject) != "recalled":
            self.states[subject] = event["lifecycle_state"]


def original_id(event: Event) -> str:
    """A retry repeats webhook-id, which is evt_id. A replay has an id of its own, and names the original."""
    return event.get("replay_of", event["evt_id"])


class Receiver(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, port: int, secret: str, gateway_url: str | None) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.secret, self.gateway_url, self.ledger = secret, gateway_url, Ledger()


class Handler(BaseHTTPRequestHandler):
    server: Receiver
    timeout = 10

    def do_POST(self) -> None:
        length = self.headers.get("content-length", "")
        if not length.isdecimal() or len(length) > 9 or int(length) > MAX_BODY_BYTES:
            self.send_error(400, "Content-Length is missing or too large")
            return
        body, headers = self.rfile.read(int(length)), dict(self.headers)
        try:
            event = verify_webhook(body, headers, self.server.secret)
        except VerificationError as error:
            self.send_error(503, error.code)  # A 401 is never retried, so a wrong clock or secret would lose events.
            return
        self.server.ledger.apply(event)
        if self.server.gateway_url:  # For a duplicate too: each attempt needs a receipt of its own.
            submit(self.server.gateway_url, make_receipt(body, headers, self.server.secret))
        self.send_response(204)
        self.end_headers()


def submit(gateway_url: str, receipt: Receipt) -> None:
    request = urllib.request.Request(
        f"{gateway_url}/api/v2/webhook-receipts", json.dumps(receipt).encode(), {"content-type": "application/json"}
    )
    try:
        urllib.request.urlopen(request, timeout=5).close()
    except OSError as error:  # Without a receipt the gateway sends the event again.
        log.warning("the receipt for %s was not taken: %s", receipt["evtId"], error)


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(levelname)s %(message)s")
    port = int(sys.argv[1]) if sys.argv[1:] else 9000
    with Receiver(port, os.environ["WEBHOOK_SECRET"], os.environ.get("GATEWAY_URL")) as receiver:
        log.info("listening on port %d", receiver.server_port)
        receiver.serve_forever()
