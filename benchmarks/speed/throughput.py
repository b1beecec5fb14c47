"""Callbacks a second, against the rivals, and deliveries a second."""

import asyncio
import json
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa

from benchmarks.speed.report import figure, median_rate
from benchmarks.speed.rig import LOOPBACK, SECONDS, Rig, fill, ripple_call, settled_rate, subject, write_requests, wrk
from benchmarks.speed.rivals import SECRET
from gateway import testing
from tests.support.processes import wait_for

# Requests made ready for one run. Signing with a 4096-bit key is slow, so Fireblocks gets fewer.
POOL, FIREBLOCKS_POOL = 80_000, 32_000
EVENTS = 15_000
WORKSPACE = "00000000-0000-4000-8000-000000000000"


def measure(rig: Rig, rounds: int) -> None:
    key = rsa.generate_private_key(65537, 4096).private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    signer = testing.FireblocksSigner(key.decode())
    requests = {
        "ripple": write_requests(rig.folder / "ripple", "ripple", map(ripple_call, range(POOL))),
        "fireblocks": write_requests(
            rig.folder / "fb", "fireblocks", (signer.sign(_four_kb(n)) for n in range(FIREBLOCKS_POOL))
        ),
    }
    forged = write_requests(rig.folder / "forged", "ripple", (ripple_call(n, "a guess") for n in range(1000)))
    rates: dict[str, list[float]] = defaultdict(list)
    # Each round runs everything once, so that a slow minute on the machine touches all alike.
    with _key_server(signer.jwks()) as jwks_url:
        for _ in range(rounds):
            for name in ("floor", "recipe", "webhook"):
                with rig.store() as store, rig.rival(name, store) as url:
                    rates[name].append(wrk(url, requests["ripple"], SECONDS, repeat=name == "floor").rate)
            dfns = (testing.DfnsSigner(SECRET).sign(testing.dfns_event(subject(n))) for n in range(POOL))
            requests["dfns"] = write_requests(rig.folder / "dfns", "dfns", dfns)  # Anew, for fresh timestamps.
            for ack in ("dispatched", "stored"):
                for provider in ("ripple", "dfns", "fireblocks"):
                    settings = {
                        "GATEWAY_ACK": ack,
                        "FIREBLOCKS_JWKS_URL": jwks_url,
                        "FIREBLOCKS_WORKSPACE_ID": WORKSPACE,
                    }
                    with rig.store() as store, rig.gateway(store, **settings) as gateway:
                        settled, answered = settled_rate(rig, gateway, requests[provider], ack)
                    rates[f"{provider}, ack {ack}"].append(settled)
                    if ack == "stored":
                        rates[f"{provider}, ack stored, answers alone"].append(answered)
            with rig.store() as store, rig.gateway(store) as gateway:
                rates["forged"].append(wrk(gateway.url, forged, SECONDS, 410, repeat=True).rate)
                lines, keys = len(gateway.logged("callback")), store.client.dbsize()
            rates["deliveries"].append(_delivery_rate(rig, ["/events"]))
            rates["deliveries beside a hanging endpoint"].append(_delivery_rate(rig, ["/events", "/hang"]))

    rate = {name: median_rate(name, values) for name, values in rates.items()}
    ripple = rate["ripple, ack dispatched"]
    figure("Ripple / the recipe", ripple / rate["recipe"], "x", at_least=7)
    figure("Ripple / webhook", ripple / rate["webhook"], "x", at_least=1.75)
    figure("Ripple / the floor", 100 * ripple / rate["floor"], "%", at_least=20)
    figure("DFNS / Ripple", 100 * rate["dfns, ack dispatched"] / ripple, "%", at_least=85)
    figure("Fireblocks / Ripple", 100 * rate["fireblocks, ack dispatched"] / ripple, "%", at_least=60)
    figure("forged / the floor", 100 * rate["forged"] / rate["floor"], "%", at_least=50)
    figure("log lines after a run of forgeries", lines, at_most=200)
    figure("store keys after a run of forgeries", keys, at_most=10)
    figure("deliveries / Ripple", 100 * rate["deliveries"] / ripple, "%", at_least=50)
    cost = 100 * (1 - rate["deliveries beside a hanging endpoint"] / rate["deliveries"])
    figure("what a hanging endpoint costs another", cost, "%", at_most=10)


def _delivery_rate(rig: Rig, paths: list[str]) -> float:
    """How fast a full outbox is fanned out and delivered."""
    with rig.store() as store, rig.gateway(store, **LOOPBACK) as gateway:
        for path in paths:
            gateway.data("POST", "/webhooks", {"url": rig.sink + path})
        gateway.stop()
        asyncio.run(fill(store, range(EVENTS)))
        gateway.start()
        wait_for(lambda: rig.count("/events") == EVENTS, 120)
        times = rig.arrivals("/events").values()
        gateway.kill()  # It would wait for the hanging attempts.
    return EVENTS / (max(times) - min(times))


def _four_kb(number: int) -> dict[str, Any]:
    event = testing.fireblocks_event(subject(number), workspace_id=WORKSPACE, external_id=f"order-{number}")
    party = {"id": "84", "name": "treasury", "type": "VAULT_ACCOUNT", "subType": ""}
    record = {
        "source": party,
        "destination": party,
        "txHash": "0x" + "ab" * 32,
        "netAmount": "0.000113",
        "isDropped": False,
    }
    event["data"]["networkRecords"] = [record] * 13
    return event


@contextmanager
def _key_server(jwks: dict[str, Any]) -> Iterator[str]:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps(jwks).encode())

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
