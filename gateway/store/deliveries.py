"""The outbox, the jobs that it fans out into, and their attempts, receipts and replays."""

import asyncio
from collections.abc import Iterable, Mapping, Sequence
from itertools import product
from typing import Literal

import msgspec
from msgspec import Struct

from gateway.store import queues
from gateway.store.endpoints import decode_endpoint
from gateway.store.events import draft_of, envelope
from gateway.store.link import Link
from gateway.store.queues import Page, milliseconds
from gateway.store.records import Attempt, Endpoint, Job, NewEvent, Receipt, Record, Replay
from gateway.store.scripts import Script

_CLAIM_OUTBOX, _FAN_OUT, _ENQUEUE = Script("claim_outbox"), Script("fan_out"), Script("enqueue")
_DUE_ENDPOINTS, _CLAIM_JOBS, _ADVANCE_JOB = Script("due_endpoints"), Script("claim_jobs"), Script("advance_job")
_CLAIM_REPLAYS, _ADVANCE_REPLAY = Script("claim_replays"), Script("advance_replay")
_SUBMIT_RECEIPT = Script("submit_receipt")
_encode = msgspec.json.encode
_decode_job = msgspec.json.Decoder(Job).decode
_decode_attempt = msgspec.json.Decoder(Attempt).decode
_decode_receipt = msgspec.json.Decoder(Receipt).decode


class Outbox(Struct, frozen=True):
    token: int
    endpoints_version: bytes | None
    envelopes: list[bytes]


class Claim(Struct, frozen=True):
    job: Job
    envelope: bytes
    endpoint: Endpoint
    token: int
    now: int  # By the store's clock.


class _Filed(Record):
    id: str
    endpoint_id: str
    event_id: str
    status: str
    rank: str
    document: str


class _Step(Record):
    job_id: str
    endpoint_id: str
    token: str
    job: str | None = None
    wait_ms: int | None = None
    awaiting: str | None = None
    attempt: _Filed | None = None
    counters: Sequence[str] = ()
    health: str | None = None


def job_id(endpoint_id: str, event_id: str, suffix: str = "") -> str:
    return f"{endpoint_id}:{event_id}" + (f":{suffix}" if suffix else "")


def receipt_id(attempt_id: str) -> str:
    return "whr_" + attempt_id[4:]


class Deliveries:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def claim_outbox(self, count: int, lease: float) -> Outbox:
        token, version, *envelopes = await self._link.run(_CLAIM_OUTBOX, count, milliseconds(lease))
        return Outbox(token, version, [envelope(*parts) for parts in envelopes])

    async def fan_out(self, token: int, jobs_by_event: Mapping[str, Iterable[Job]]) -> None:
        plan = {event: {job.id: _text(job) for job in jobs} for event, jobs in jobs_by_event.items()}
        await self._link.run(_FAN_OUT, token, _encode(plan))

    async def enqueue(self, operation: str, job: Job, event: NewEvent | None = None) -> None:
        await self._link.run(
            _ENQUEUE, operation, job.id, _encode(job), _encode(draft_of(event)) if event else "", durable=True
        )

    async def due_endpoints(self) -> list[str]:
        return [endpoint_id.decode() for endpoint_id in await self._link.run(_DUE_ENDPOINTS)]

    async def claim_jobs(self, endpoint_id: str, count: int, lease: float) -> list[Claim]:
        token, now, document, *pairs = await self._link.run(_CLAIM_JOBS, endpoint_id, count, milliseconds(lease))
        if not pairs or not document:
            return []
        endpoint = decode_endpoint(document)
        return [
            Claim(_decode_job(pairs[at]), envelope(*pairs[at + 1]), endpoint, token, now)
            for at in range(0, len(pairs), 2)
        ]

    async def advance(
        self,
        claim: Claim,
        job: Job | None,
        *,
        wait: float | None = None,
        attempt: Attempt | None = None,
        counters: Sequence[str] = (),
        health: Literal["succeeded", "failed"] | None = None,
    ) -> float:
        """With no `job` it is finished, and with no `wait` it stays leased. Returns how long, in seconds, the endpoint
        has only failed."""
        step = _Step(
            claim.job.id,
            claim.endpoint.id,
            str(claim.token),
            _text(job) if job else None,
            None if wait is None else milliseconds(wait),
            job.awaiting if job else None,
            _filed(attempt) if attempt else None,
            counters,
            health,
        )
        return int(await self._link.run(_ADVANCE_JOB, _encode(step))) / 1000

    async def hurry(self, endpoint_id: str, at_most: int) -> None:
        await queues.hurry(self._link, f"deliveries:{endpoint_id}", at_most)

    async def backlog(self, endpoint_ids: Iterable[str]) -> int:
        keys = [f"{self._link.prefix}due:deliveries:{endpoint_id}" for endpoint_id in endpoint_ids]
        return int(sum(await asyncio.gather(*(self._link.command("ZCARD", key) for key in keys))))

    async def counters(self, endpoint_id: str) -> dict[str, int]:
        flat = await self._link.command("HGETALL", f"{self._link.prefix}stats:{endpoint_id}")
        return {name.decode(): int(value) for name, value in zip(flat[::2], flat[1::2], strict=True)}

    async def attempts(self, attempt_ids: Iterable[str]) -> list[Attempt]:
        return await queues.load(self._link, "attempt", _decode_attempt, attempt_ids)

    async def page_attempts(
        self, endpoint_ids: Iterable[str], statuses: Iterable[str], offset: int, limit: int
    ) -> Page[Attempt]:
        sets = map(":".join, product(endpoint_ids, statuses))
        return await queues.page(self._link, "attempt", _decode_attempt, sets, offset, limit)

    async def submit_receipt(self, receipt: Receipt, attempt: Attempt) -> Receipt | None:
        """The attempt's first receipt, which may be this one. None if it has none and its window has closed."""
        arguments = _encode(_filed(receipt)), attempt.job_id, attempt.receipt_deadline or 0
        kept = await self._link.run(_SUBMIT_RECEIPT, *arguments, durable=True)
        return msgspec.json.decode(kept, type=Receipt) if kept else None

    async def receipts(self, receipt_ids: Iterable[str]) -> list[Receipt]:
        return await queues.load(self._link, "receipt", _decode_receipt, receipt_ids)

    async def page_receipts(
        self, endpoint_ids: Iterable[str], statuses: Iterable[str], offset: int, limit: int
    ) -> Page[Receipt]:
        sets = map(":".join, product(endpoint_ids, statuses))
        return await queues.page(self._link, "receipt", _decode_receipt, sets, offset, limit)

    async def claim_replays(self, count: int, lease: float) -> list[tuple[Replay, bytes]]:
        """Each replay with the version of it that `advance_replay` expects."""
        documents = await self._link.run(_CLAIM_REPLAYS, count, milliseconds(lease))
        return [(msgspec.json.decode(document, type=Replay), document) for document in documents]

    async def advance_replay(
        self, replay_id: str, version: bytes, rest: Replay | None, copies: Iterable[tuple[NewEvent, Job]]
    ) -> None:
        """Queues `copies`, and keeps the `rest` of the range for later. A new replay has an empty version."""
        entries = _encode([(draft_of(event), job.id, _text(job)) for event, job in copies])
        await self._link.run(_ADVANCE_REPLAY, replay_id, version, _encode(rest) if rest else "", entries, durable=True)


def _text(record: Record) -> str:
    return _encode(record).decode()


def _filed(record: Attempt | Receipt) -> _Filed:
    return _Filed(record.id, record.endpoint_id, record.event_id, record.status, str(record.rank), _text(record))
