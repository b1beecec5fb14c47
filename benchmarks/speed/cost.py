"""What a decision and a delivery cost the store, which is what bounds a deployment."""

import statistics
from pathlib import Path

from benchmarks.speed.report import figure
from benchmarks.speed.rig import LOOPBACK, Rig, ripple_call, settled_rate, write_requests
from tests.support.processes import wait_for

POOL = 50_000


def measure(rig: Rig, rounds: int) -> None:
    requests = write_requests(rig.folder / "cost", "ripple", map(ripple_call, range(POOL)))
    for name, subscribed in (("a decision", False), ("a decision and one delivery", True)):
        cpu, memory = zip(*(_cost(rig, requests, subscribed) for _ in range(rounds)), strict=True)
        figure(f"store CPU for {name}", statistics.median(cpu) * 1e6, "us")
        figure(f"store memory for {name}", statistics.median(memory), "B")


def _cost(rig: Rig, requests: Path, subscribed: bool) -> tuple[float, float]:
    with rig.store() as store, rig.gateway(store, **LOOPBACK) as gateway:
        if subscribed:
            gateway.data("POST", "/webhooks", {"url": rig.sink + "/events"})
        before = store.client.info()
        settled_rate(rig, gateway, requests)
        decisions = rig.count("/monitor")
        wait_for(lambda: rig.count("/events") >= decisions * subscribed and not gateway.metric("delivery_backlog"), 120)
        after = store.client.info()
    user, system, memory = (after[name] - before[name] for name in ("used_cpu_user", "used_cpu_sys", "used_memory"))
    return (user + system) / decisions, memory / decisions
