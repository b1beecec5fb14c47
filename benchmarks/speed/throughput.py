"""Callbacks a second, against the rivals, and deliveries a second."""

import asyncio
from collections import defaultdict

from cryptography.hazmat.primitives.asymmetric import rsa

from benchmarks.speed.report import figure, median_rate
from benchmarks.speed.rig import (
    LOOPBACK,
    SECONDS,
    Rig,
    fill,
    fireblocks_event,
    ripple_call,
    settled_rate,
    subject,
    write_requests,
    wrk,
)
from benchmarks.speed.rivals import SECRET
from gateway import testing
from tests.support.processes import wait_for
from tests.support.provider_apis import pem

EVENTS = 3_000


def measure(rig: Rig, rounds: int) -> None:
    forged = write_requests(rig.folder / "forged", "ripple", (ripple_call(n, "a guess") for n in range(1000)))
    # No run can use more requests than this. Signing with a 4096-bit key is slow, so Fireblocks gets fewer.
    with rig.store() as store, rig.rival("floor", store) as url:
        pool = wrk(url, forged, SECONDS, repeat=True).sent
    signer = testing.FireblocksSigner(pem(rsa.generate_private_key(65537, 4096)))
    requests = {
        "ripple": write_requests(rig.folder / "ripple", "ripple", map(ripple_call, range(pool))),
        "fireblocks": write_requests(
            rig.folder / "fb", "fireblocks", (signer.sign(fireblocks_event(n)) for n in range(pool // 4))
        ),
    }
    rates: dict[str, list[float]] = defaultdict(list)
    # Each round runs everything once, so that a slow minute on the machine touches all alike.
    fireblocks = rig.fireblocks(signer)
    for _ in range(rounds):
        for name in ("floor", "recipe", "webhook"):
            with rig.store() as store, rig.rival(name, store) as url:
                rates[name].append(wrk(url, requests["ripple"], SECONDS, repeat=name == "floor").rate)
        dfns = (testing.DfnsSigner(SECRET).sign(testing.dfns_event(subject(n))) for n in range(pool))
        requests["dfns"] = write_requests(rig.folder / "dfns", "dfns", dfns)  # Anew, for fresh timestamps.
        for ack in ("dispatched", "stored"):
            for provider in ("ripple", "dfns", "fireblocks") if ack == "dispatched" else ("ripple",):
                with rig.store() as store, rig.gateway(store, GATEWAY_ACK=ack, **fireblocks) as gateway:
                    settled, answered = settled_rate(rig, gateway, requests[provider], ack)
                rates[f"{provider}, ack {ack}"].append(settled)
                if ack == "stored":
                    rates[f"{provider}, ack stored, answers alone"].append(answered)
        with rig.store() as store, rig.gateway(store) as gateway:
            rates["forged"].append(wrk(gateway.url, forged, SECONDS, 410, repeat=True).rate)
            lines = len(gateway.logged("callback"))
        rates["deliveries"].append(_delivery_rate(rig, ["/events"]))
        rates["deliveries beside a hanging endpoint"].append(_delivery_rate(rig, ["/events", "/hang"]))

    rate = {name: median_rate(name, values) for name, values in rates.items()}
    ripple = rate["ripple, ack dispatched"]
    figure("Ripple / the recipe", ripple / rate["recipe"], "x")
    figure("Ripple / webhook", ripple / rate["webhook"], "x", at_least=1.5)
    figure("Ripple / the floor", 100 * ripple / rate["floor"], "%", at_least=20)
    figure("DFNS / Ripple", 100 * rate["dfns, ack dispatched"] / ripple, "%", at_least=85)
    figure("Fireblocks / Ripple", 100 * rate["fireblocks, ack dispatched"] / ripple, "%", at_least=55)
    figure("forged / the floor", 100 * rate["forged"] / rate["floor"], "%", at_least=50)
    figure("log lines after a run of forgeries", lines, at_most=200)
    figure("deliveries / Ripple", 100 * rate["deliveries"] / ripple, "%", at_least=50)
    cost = 100 * (1 - rate["deliveries beside a hanging endpoint"] / rate["deliveries"])
    figure("what a hanging endpoint costs another", cost, "%", at_most=10)


def _delivery_rate(rig: Rig, paths: list[str]) -> float:
    """How fast a full outbox is fanned out and delivered."""
    with rig.store() as store, rig.gateway(store, **LOOPBACK) as gateway:
        for path in paths:
            gateway.data("POST", "/webhooks", {"url": rig.sink + path})
        gateway.stop()
        asyncio.run(fill(store, map(ripple_call, range(EVENTS))))
        gateway.start()
        wait_for(lambda: rig.count("/events") == EVENTS, 120)
        times = rig.arrivals("/events").values()
        gateway.kill()  # It would wait for the hanging attempts.
    return EVENTS / (max(times) - min(times))
