"""What an operator asks to have sent to one endpoint: a test, a retry, or a replay."""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import replace

from gateway.clock import now_ms
from gateway.dispatcher.catalogue import TEST_TYPE, Catalogue, subscribes
from gateway.dispatcher.courier import Courier
from gateway.dispatcher.endpoints import EndpointBook
from gateway.dispatcher.envelopes import Envelope, read_envelope
from gateway.dispatcher.fanout import new_job, wants
from gateway.dispatcher.publishing import BlockNumber, ChainId, EventId
from gateway.errors import Refusal, invalid, not_found
from gateway.store import Store
from gateway.store.deliveries import job_id
from gateway.store.events import block_range, event_members, time_range
from gateway.store.records import Attempt, Endpoint, Job, NewEvent, Replay
from gateway.worker import LEASE_MARGIN, Worker
from providers.model import digest

LARGE_RANGE = 10_000
PAGE = 100
Moment = Annotated[datetime, Meta(tz=True)]


class ReplayRequest(Struct, rename="camel", forbid_unknown_fields=True):
    """One event by `evtId`, a range of blocks from `fromBlock`, or a stretch of time from `since`."""

    evt_id: EventId | None = None
    chain_id: ChainId | None = None
    from_block: BlockNumber | None = None
    to_block: BlockNumber | None = None
    confirm_large_range: bool = False
    since: Moment | None = None
    until: Moment | None = None


class ReplayStarted(Struct, rename="camel"):
    replay_id: str
    endpoint_id: str
    events_enqueued: int
    snapshot_to_block: int | UnsetType = UNSET
    # Present where scopes will be applied as the range streams, so that fewer events than counted may be sent.
    events_enqueued_is_upper_bound: bool | UnsetType = UNSET


class Resender:
    def __init__(self, store: Store, catalogue: Catalogue, book: EndpointBook, courier: Courier) -> None:
        self.worker = Worker("replay", self._claim, self._continue, concurrency=2)
        self._store, self._catalogue, self._book, self._courier = store, catalogue, book, courier

    async def test(self, endpoint_id: str, operation: str, request_key: str | None) -> str:
        endpoint = await self._book.get_enabled(endpoint_id)
        members = event_members({"endpointId": endpoint.id}, b'{"message":"This is a test event."}')
        event = NewEvent(f"evt_{operation}", TEST_TYPE, members, request_key, direct=True)
        await self._store.deliveries.enqueue(operation, self._job(endpoint, event), event)
        self._courier.wake(endpoint.id)
        return event.id

    async def attempt(self, endpoint_id: str, attempt_id: str) -> Attempt:
        for attempt in await self._store.deliveries.attempts([attempt_id]):
            if attempt.endpoint_id == endpoint_id:
                return attempt
        raise not_found("delivery")

    async def retry(self, endpoint_id: str, attempt_id: str, operation: str) -> Attempt:
        earlier = await self.attempt(endpoint_id, attempt_id)
        endpoint = await self._book.get_enabled(endpoint_id)
        job = Job(
            job_id(endpoint.id, earlier.event_id, operation),
            earlier.event_id,
            earlier.event_type,
            give_up_at=0,
            redacted=earlier.redacted,
            receipts=endpoint.receipts,
            attempts=earlier.number,
        )
        await self._store.deliveries.enqueue(operation, job)
        self._courier.wake(endpoint.id)
        return earlier

    async def replay(self, endpoint_id: str, request: ReplayRequest, operation: str) -> ReplayStarted:
        _check(request)
        endpoint = await self._book.get_enabled(endpoint_id)
        started = ReplayStarted(f"whp_{operation}", endpoint.id, 0)
        if request.evt_id:
            event = await self._store.events.get(request.evt_id)
            if event is None or (event.chain and request.chain_id is not None and event.chain != str(request.chain_id)):
                raise not_found("event")
            started.events_enqueued = await self._queue(
                started.replay_id, b"", None, endpoint, [read_envelope(event.body)]
            )
            return started

        last_seq = await self._store.events.last_seq()
        indexes, after, before = await self._range(endpoint, request, last_seq, started)
        total = await self._store.events.count(indexes, after, before)
        # The first page goes now, so a small replay is counted exactly. The worker streams the rest.
        first_page = await self._step(
            Replay(started.replay_id, endpoint.id, indexes, after, before, last_seq), b"", endpoint
        )
        started.events_enqueued = first_page + max(0, total - PAGE)
        if total > PAGE and endpoint.scopes:
            started.events_enqueued_is_upper_bound = True
        self.worker.wake()
        return started

    async def _range(
        self, endpoint: Endpoint, request: ReplayRequest, last_seq: int, started: ReplayStarted
    ) -> tuple[list[str], str, str]:
        types = [name for name in await self._store.events.types() if subscribes(endpoint.subscriptions, name)]
        if request.since:
            last = last_seq // 1000
            until = min(last, _milliseconds(request.until)) if request.until else last
            return time_range(types, min(_milliseconds(request.since), last + 1), until)
        chain, first, last_block = str(request.chain_id), request.from_block or 0, request.to_block
        if last_block is None:
            last_block = started.snapshot_to_block = max(first, await self._store.events.last_block(chain) or 0)
        if last_block - first + 1 > LARGE_RANGE and not request.confirm_large_range:
            message = f"The range spans {last_block - first + 1} blocks, which is over {LARGE_RANGE}."
            raise Refusal(400, "RANGE_TOO_LARGE", message, 'Narrow it, or add "confirmLargeRange": true.')
        return block_range(types, chain, first, last_block)

    async def _claim(self, count: int) -> list[tuple[Replay, bytes]]:
        return await self._store.deliveries.claim_replays(count, LEASE_MARGIN)

    async def _continue(self, claimed: tuple[Replay, bytes]) -> None:
        replay, version = claimed
        await self._step(replay, version, await self._book.get(replay.endpoint_id))
        self.worker.wake()

    async def _step(self, replay: Replay, version: bytes, endpoint: Endpoint) -> int:
        page = await self._store.events.read(replay.indexes, replay.cursor, replay.end, PAGE)
        rest = replace(replay, cursor=page[-1][0]) if len(page) == PAGE else None
        events = [read_envelope(event.body) for _, event in page if event]
        return await self._queue(replay.id, version, rest, endpoint, [e for e in events if e.seq <= replay.last_seq])

    async def _queue(
        self, replay_id: str, version: bytes, rest: Replay | None, endpoint: Endpoint, events: list[Envelope]
    ) -> int:
        copies = [_copy(replay_id, event) for event in events if wants(endpoint, event)]
        await self._store.deliveries.advance_replay(
            replay_id, version, rest, [(c, self._job(endpoint, c)) for c in copies]
        )
        self._courier.wake(endpoint.id)
        return len(copies)

    def _job(self, endpoint: Endpoint, event: NewEvent) -> Job:
        return new_job(self._catalogue, endpoint, event.id, event.type, now_ms())


def _check(request: ReplayRequest) -> None:
    by_block = request.from_block is not None or request.to_block is not None
    if bool(request.evt_id) + by_block + bool(request.since or request.until) != 1:
        raise invalid("A replay is of one event, of blocks, or of time.", "Give one of evtId, fromBlock and since.")
    if by_block and (request.from_block is None or request.chain_id is None):
        raise invalid("A range of blocks needs fromBlock and chainId.", "Give both.")
    if request.to_block is not None and request.to_block < (request.from_block or 0):
        raise invalid("toBlock is before fromBlock.", "Swap them.")
    if request.until and (request.since is None or request.until < request.since):
        raise invalid("since is missing, or after until.", "Give a since that is no later than until.")
    if request.since and request.chain_id is not None:
        raise invalid("A stretch of time covers every chain.", "Leave chainId out, or replay by block.")


def _copy(replay_id: str, original: Envelope) -> NewEvent:
    members = event_members(
        original.related,
        bytes(original.payload),
        supersedes=original.supersedes or None,
        is_replay=True,
        replay_of=original.replay_of or original.evt_id,
    )
    copy_id = "evt_" + digest(f"{replay_id} {original.evt_id}")
    return NewEvent(copy_id, original.type, members, original.request.get("idempotency_key"), direct=True)


def _milliseconds(moment: datetime) -> int:
    return max(0, (moment - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1))
