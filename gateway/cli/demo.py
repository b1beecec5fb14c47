"""custody-gateway demo"""

import contextlib
import json
import os
import re
import secrets
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, NamedTuple

import click
import httpx
import msgspec

from gateway import testing
from gateway.cli.common import print_table
from gateway.dispatcher.proofs import InvalidProof, Proof, verify_proof
from gateway.receiver import VerificationError, verify_webhook
from gateway.settings.schema import is_setting

PATIENCE = 15.0


class Step(NamedTuple):
    provider: str
    what: str
    seen: tuple[str, str]  # The gateway's answer, and what came of it.
    expected: tuple[str, str]


class Application(ThreadingHTTPServer):
    """Plays the bank's side: the approval monitor, and a subscriber."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.monitor_is_up = True
        self.signals: list[dict[str, Any]] = []
        self.deliveries: list[tuple[bytes, dict[str, str]]] = []

    def heard(self, subject: str) -> str:
        decisions = [signal["decision"] for signal in self.signals if signal["subjectId"] == subject]
        return f"monitor has {' and '.join(decisions) or 'nothing'}"


class _Handler(BaseHTTPRequestHandler):
    server: Application

    def do_POST(self) -> None:
        body, status = self.rfile.read(int(self.headers["content-length"])), 200
        if self.path == "/events":
            self.server.deliveries.append((body, dict(self.headers)))
        elif self.server.monitor_is_up:
            self.server.signals.append(json.loads(body))
        else:
            status = 503
        self.send_response(status)
        self.end_headers()

    def log_message(self, *_: Any) -> None:
        """The table is the only output."""


@click.command()
def demo() -> None:
    """Run a gateway on loopback in a temporary folder, call it as each provider would, and show what happened."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))  # As an exit, it stops the gateway and the store too.
    with tempfile.TemporaryDirectory() as folder, Application() as application:
        threading.Thread(target=application.serve_forever, args=(0.05,), daemon=True).start()
        try:
            with _gateway(Path(folder), application) as client:
                steps = list(_steps(client, application, Path(folder) / "data" / "dev"))
        finally:
            application.shutdown()
    rows = [(s.provider, s.what, *s.seen, "ok" if s.seen == s.expected else f"WRONG, not {s.expected}") for s in steps]
    print_table([("PROVIDER", "CALL", "ANSWER", "THEN", ""), *rows])
    if any(step.seen != step.expected for step in steps):
        raise click.ClickException("the gateway did not behave as it should")
    click.echo("\nEvery real decision arrived once, and no forgery decided anything.")


def _steps(client: httpx.Client, application: Application, dev: Path) -> Iterator[Step]:
    endpoint = client.post("/api/v2/webhooks", json={"url": application.url + "/events"}).json()["data"]
    ripple, fireblocks, dfns = (
        (dev / name).read_text().strip() for name in ("ripple-secret", "fireblocks-key.pem", "dfns-secret")
    )
    fireblocks_signer = testing.FireblocksSigner(fireblocks)
    providers: list[tuple[str, Callable[[str], dict[str, Any]], testing.Signer, testing.Signer]] = [
        ("ripple", testing.ripple_event, testing.RippleSigner(ripple), testing.RippleSigner("a guess")),
        (
            "fireblocks",
            testing.fireblocks_event,
            fireblocks_signer,
            testing.FireblocksSigner(kid=fireblocks_signer.kid),
        ),
        ("dfns", testing.dfns_event, testing.DfnsSigner(dfns), testing.DfnsSigner("a guess")),
    ]

    def call(provider: str, signed: testing.SignedCall, subject: str) -> tuple[str, str]:
        response = client.post(f"/api/webhooks/{provider}", content=signed.body, headers=signed.headers)
        return f"{response.status_code} {response.json()['outcome']}", application.heard(subject)

    approved, nothing = "monitor has approved", "monitor has nothing"
    for name, event, signer, forger in providers:
        real, forged = signer.sign(event(f"{name}-1")), forger.sign(event(f"{name}-2"))
        yield Step(name, "approval", call(name, real, f"{name}-1"), ("200 dispatched", approved))
        yield Step(name, "duplicate", call(name, real, f"{name}-1"), ("200 duplicate", approved))
        refusal = f"{410 if name == 'ripple' else 200} bad_signature"
        yield Step(name, "forgery", call(name, forged, f"{name}-2"), (refusal, nothing))

    application.monitor_is_up = False
    during_outage = call("dfns", testing.DfnsSigner(dfns).sign(testing.dfns_event("dfns-3")), "dfns-3")
    yield Step("dfns", "approval, monitor down", during_outage, ("503 monitor_unavailable", nothing))
    application.monitor_is_up = True
    _wait_for(lambda: application.heard("dfns-3") != nothing)
    yield Step("dfns", "none: monitor is back", ("-", application.heard("dfns-3")), ("-", approved))

    _wait_for(lambda: len(application.deliveries) >= 4)
    verified = set()
    for body, headers in application.deliveries:
        with contextlib.suppress(VerificationError):
            verified.add(verify_webhook(body, headers, endpoint["signingSecret"])["evt_id"])
    yield Step("outbound", "deliveries", ("-", f"subscriber verified {len(verified)}"), ("-", "subscriber verified 4"))
    hops = "valid: provider-callback > outbox-write > payload-prepared"
    event_id = client.get("/api/v2/approvals/dfns/dfns-1").json()["data"]["evtId"]
    _wait_for(lambda: _proof(client, event_id)[1] == hops)
    yield Step("outbound", "proof of custody", _proof(client, event_id), ("200", hops))


def _proof(client: httpx.Client, event_id: str) -> tuple[str, str]:
    response = client.get(f"/api/v2/webhooks/events/{event_id}/chain-of-custody")
    try:
        proof = msgspec.convert(response.json().get("data"), Proof)
        verify_proof(proof, client.get("/.well-known/jwks.json").json())
    except (InvalidProof, msgspec.ValidationError) as error:
        return str(response.status_code), f"invalid: {error}"
    return str(response.status_code), "valid: " + " > ".join(hop.stage for hop in proof.hops)


@contextlib.contextmanager
def _gateway(folder: Path, application: Application) -> Iterator[httpx.Client]:
    api_key = secrets.token_urlsafe()
    environment = {name: value for name, value in os.environ.items() if not is_setting(name)}
    environment |= {"GATEWAY_API_KEY": api_key, "MONITOR_URL": application.url, "OUTBOUND_ALLOW_LOOPBACK": "1"}
    command = [sys.executable, "-m", "gateway", "serve", "--dev", "--port", "0"]
    log = folder / "gateway.log"
    with (
        log.open("wb") as output,
        subprocess.Popen(command, cwd=folder, env=environment, stdout=output, stderr=output) as process,
    ):
        try:
            _wait_for(lambda: "DEVELOPMENT MODE on" in log.read_text() or process.poll() is not None)
            address = re.search(r"DEVELOPMENT MODE on (http://[0-9.]+:[0-9]+)", log.read_text())
            if address is None:
                raise click.ClickException(f"the gateway did not start:\n{log.read_text()}")
            with httpx.Client(
                base_url=address[1], headers={"x-api-key": api_key}, timeout=PATIENCE, trust_env=False
            ) as client:
                yield client
        except httpx.HTTPError as error:
            raise click.ClickException(f"the gateway stopped answering ({error}):\n{log.read_text()}") from None
        finally:
            process.terminate()


def _wait_for(condition: Callable[[], bool]) -> None:
    """If it never holds, the step that follows shows what was seen instead."""
    deadline = time.monotonic() + PATIENCE
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
