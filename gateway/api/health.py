"""What /readyz and /metrics say of the gateway's state."""

import asyncio
import time
from typing import Any

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from gateway.inbound.sources import Source
from gateway.metrics import PREFIX
from gateway.services import Services
from gateway.store import StoreUnavailable


def source_state(source: Source) -> str:
    if not source.provider.configured:
        return "not configured"
    if source.provider.key_set and not source.keys.keys:
        return "no keys"
    return "stale keys" if source.keys.problem else "ok"


def readiness(services: Services) -> tuple[bool, dict[str, Any]]:
    """States only, without their causes: this route needs no key."""
    store_is_up = services.store.problem is None
    # A monitor outage alone leaves it ready, since decisions are still recorded. With both away, only a callback can
    # show that the monitor is back, so an outside monitor counts as one that can be tried.
    ready = store_is_up or services.signaller.monitor.outside
    return ready, {
        "ready": ready,
        "env": services.settings.gateway.env,
        "store": "ok" if store_is_up else "unavailable",
        "heldInMemory": len(services.pipeline.backlog),
        "monitor": "failing" if services.report.monitor_problem else "ok",
        "monitorKind": services.settings.monitor.chosen_kind,
        "providers": {name: source_state(source) for name, source in services.sources.items()},
    }


async def gauges(services: Services) -> list[Metric]:
    """Read at each scrape, mostly from the store, so they are the same whichever worker answers."""
    try:
        found = await _store_gauges(services)
    except StoreUnavailable:
        found = []
    key_age = GaugeMetricFamily(PREFIX + "key_set_age_seconds", "Since the last good fetch.", labels=["provider"])
    for name, source in services.sources.items():
        if source.provider.key_set:
            key_age.add_metric([name], time.time() - (source.keys.fetched_at or float("-inf")))
    store_up = _gauge("store_up", "Whether the store takes writes.", bool(found) and services.store.problem is None)
    development = _gauge("development", "Whether production's checks are off.", services.settings.development)
    return [store_up, development, key_age, *found]


async def _store_gauges(services: Services) -> list[Metric]:
    store = services.store
    unsettled, endpoints = await asyncio.gather(store.approvals.unsettled(), store.endpoints.all())
    age = max(0.0, time.time() - unsettled.oldest_since / 1000) if unsettled.oldest_since else 0
    turned_down = GaugeMetricFamily(
        PREFIX + "turned_down_decisions", "That the monitor did not take.", labels=["state"]
    )
    for state in ("refused", "unmatched"):
        turned_down.add_metric([state], (await store.approvals.page(services.deciding, None, state, 0, 0)).total)
    backlog = await store.deliveries.backlog(endpoint.id for endpoint in endpoints if not endpoint.disabled_reason)
    return [
        _gauge("unsettled_decisions", "Decisions that the redriver is still trying.", unsettled.count),
        _gauge("oldest_unsettled_seconds", "The age of the oldest of them.", age),
        turned_down,
        _gauge("delivery_backlog", "Deliveries owed to enabled endpoints.", backlog),
        _gauge("auto_disabled_endpoints", "Endpoints disabled for failing.", sum(e.auto_disabled for e in endpoints)),
    ]


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return GaugeMetricFamily(PREFIX + name, meaning, value=float(value))
