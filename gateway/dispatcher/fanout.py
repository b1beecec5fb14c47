"""Turns each event in the outbox into one job for every endpoint that wants it."""

import json

from gateway.dispatcher.catalogue import Catalogue, subscribes
from gateway.dispatcher.courier import Courier
from gateway.dispatcher.envelopes import Envelope, read_envelope
from gateway.store import Store
from gateway.store.deliveries import Outbox, job_id
from gateway.store.records import Endpoint, Job
from gateway.worker import LEASE_MARGIN, Worker

RETRY_WINDOW_MS = 3 * 86_400_000
BATCH = 100
MAX_JOBS_PER_SCRIPT = 1000


def wants(endpoint: Endpoint, event: Envelope) -> bool:
    in_scope = (
        name in event.related and _text(event.related[name]) in values for name, values in endpoint.scopes.items()
    )
    return subscribes(endpoint.subscriptions, event.type) and all(in_scope)


def _text(value: object) -> str:
    return value if isinstance(value, str) else json.dumps(value)


def new_job(catalogue: Catalogue, endpoint: Endpoint, event_id: str, event_type: str, created_ms: int) -> Job:
    redacted = catalogue.redactions(endpoint, event_type)
    give_up_at = created_ms + RETRY_WINDOW_MS
    return Job(job_id(endpoint.id, event_id), event_id, event_type, give_up_at, redacted, endpoint.receipts)


class FanOut:
    def __init__(self, store: Store, catalogue: Catalogue, courier: Courier) -> None:
        self.worker = Worker("fan-out", self._claim, self._fan_out, concurrency=1)
        self._store, self._catalogue, self._courier = store, catalogue, courier
        self._endpoints: list[Endpoint] = []
        self._version: bytes | None = None

    def wake(self) -> None:
        if self._version:  # With no endpoint there is no outbox, and no reason for a round trip.
            self.worker.wake()

    async def _claim(self, _room: int) -> list[Outbox]:
        count = max(1, min(BATCH, MAX_JOBS_PER_SCRIPT // max(1, len(self._endpoints))))
        outbox = await self._store.deliveries.claim_outbox(count, LEASE_MARGIN)
        if outbox.endpoints_version != self._version:
            self._endpoints = [
                endpoint for endpoint in await self._store.endpoints.all() if not endpoint.disabled_reason
            ]
            self._version = outbox.endpoints_version
        return [outbox] if outbox.envelopes else []

    async def _fan_out(self, outbox: Outbox) -> None:
        plan: dict[str, list[Job]] = {}
        reached: set[str] = set()
        for event in map(read_envelope, outbox.envelopes):
            endpoints = [endpoint for endpoint in self._endpoints if wants(endpoint, event)]
            created = event.seq // 1000
            plan[event.evt_id] = [new_job(self._catalogue, one, event.evt_id, event.type, created) for one in endpoints]
            reached.update(endpoint.id for endpoint in endpoints)
        await self._store.deliveries.fan_out(outbox.token, plan)
        for endpoint_id in reached:
            self._courier.wake(endpoint_id)
