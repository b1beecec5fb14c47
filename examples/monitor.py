"""An approval monitor that pays once for each payment, whatever is repeated, revised or replaced.

    MONITOR_SECRET=whsec_... python examples/monitor.py 9000

It pays only on a final word, so start the gateway with MONITOR_FOLLOW=1. A real monitor keeps the ledger in its
database, and writes a word in the same transaction as the payment that the word causes.
"""

import logging
import os
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from gateway.receiver import Signal, VerificationError, verify_signal

MAX_BODY_BYTES = 1 << 20
log = logging.getLogger("monitor")
Key = tuple[str, str | None, str | None, str]


class Ledger:
    def __init__(self) -> None:
        self.words: dict[Key, Signal] = {}  # The newest signal of each approval.
        self.paid: set[Key] = set()
        self._lock = threading.Lock()

    def apply(self, signal: Signal) -> None:
        if signal["revision"] == 0:
            return  # It has no known order, so it may be stale. The revision that stands is sure to follow it.
        with self._lock:
            kept = self.words.get(key_of(signal))
            if kept and (signal["revision"], signal["final"]) <= (kept["revision"], kept["final"]):
                return  # A repeat, or an old signal that was redriven. The id cannot tell: revisions 1 and 3 share one.
            self.words[key_of(signal)] = signal
            self._settle(self._attempts(signal))

    def last_word(self, subject_id: str) -> str | None:
        """What became of a payment, also where another transaction carried it in the end."""
        with self._lock:
            word = next((word for word in self.words.values() if word["subjectId"] == subject_id), None)
            return None if word is None else "approved" if approving(self._attempts(word)) else "rejected"

    def _settle(self, attempts: list[Signal]) -> None:
        paid = self.paid & {key_of(word) for word in attempts}
        carrier = next((word for word in approving(attempts) if word["final"]), None)
        if carrier and not paid:
            self.paid.add(key_of(carrier))
            log.info("paid %r", attempts[0]["subjectId"])
        elif paid and not carrier:  # Even a final word can be revised.
            self.paid -= paid
            log.warning("undid the payment of %r", attempts[0]["subjectId"])
        if any(not is_same_amount(word, attempts[0]) for word in attempts):
            log.warning("a replacement of %r has another amount, so a person should look", attempts[0]["subjectId"])

    def _attempts(self, signal: Signal) -> list[Signal]:
        """The transactions of one payment, the original first. They may have arrived in any order."""
        attempts = [signal]
        for known in attempts:
            attempts += [
                w for w in self.words.values() if w not in attempts and (replaces(w, known) or replaces(known, w))
            ]
        return sorted(attempts, key=lambda word: any(replaces(word, other) for other in attempts))


def key_of(signal: Signal) -> Key:
    return signal["provider"], signal["account"], signal["domainId"], signal["subjectId"]


def replaces(new: Signal, old: Signal) -> bool:
    by_hash = new["details"].get("replacedTxHash", "") == old["details"].get("txHash")
    return key_of(new)[:2] == key_of(old)[:2] and (by_hash or old["details"].get("replacementId") == new["subjectId"])


def is_same_amount(one: Signal, other: Signal) -> bool:
    return one["details"].get("amount") == other["details"].get("amount")


def approving(attempts: list[Signal]) -> list[Signal]:
    """A replacement that cancels a payment is approved too, but does not move the payment's amount."""
    return [word for word in attempts if word["decision"] == "approved" and is_same_amount(word, attempts[0])]


class Monitor(ThreadingHTTPServer):
    request_queue_size = 128

    def __init__(self, port: int, secret: str) -> None:
        super().__init__(("127.0.0.1", port), Handler)
        self.secret, self.ledger = secret, Ledger()


class Handler(BaseHTTPRequestHandler):
    server: Monitor
    timeout = 10

    def do_POST(self) -> None:
        length = self.headers.get("content-length", "")
        if not length.isdecimal() or len(length) > 9 or int(length) > MAX_BODY_BYTES:
            self.send_error(400, "a signal has a Content-Length of at most 1 MiB")
            return
        try:
            signal = verify_signal(self.rfile.read(int(length)), dict(self.headers), self.server.secret)
        except VerificationError as error:
            self.send_error(401, error.code)  # The gateway tries a 401 again, so a wrong secret loses nothing.
            return
        self.server.ledger.apply(signal)
        self.send_response(204)
        self.end_headers()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(message)s")
    if not os.environ.get("MONITOR_SECRET"):
        sys.exit("Set MONITOR_SECRET to the gateway's. `custody-gateway keygen` makes one.")
    with Monitor(int(sys.argv[1]) if len(sys.argv) > 1 else 9000, os.environ["MONITOR_SECRET"]) as monitor:
        log.info("listening on http://127.0.0.1:%d", monitor.server_port)
        monitor.serve_forever()
