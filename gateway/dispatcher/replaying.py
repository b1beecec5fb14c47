"""Sends past events to one endpoint again, each in a new envelope. A range is streamed a page at a time."""

from bisect import bisect
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from typing import Annotated

from msgspec import UNSET, Meta, Struct, UnsetType
from msgspec.structs import replace

from gateway.clock import now_ms
from gateway.dispatcher.catalogue import Catalogue, subscribes
from gateway.dispatcher.courier import Courier
from gateway.dispatcher.endpoints import EndpointBook
from gateway.dispatcher.envelopes import Envelope, read_envelope
from gateway.dispatcher.fanout import new_job, wants
from gateway.dispatcher.publishing import BlockNumber, ChainId, EventId
from gateway.errors import Refusal, invalid, not_found
from gateway.providers.model import digest
from gateway.providers.payload import timestamp
from gateway.store import Store
from gateway.store.events import block_range, event_members, time_range
from gateway.store.records import Endpoint, NewEvent, Replay
from gateway.worker import LEASE_MARGIN, Worker

LARGE_RANGE = 10_000
# A page is written by one script, and callbacks wait while it runs.
PAGE, PAGE_BYTES = 100, 1 << 20
# Each copy takes room in the store, so a range goes no faster than its endpoint takes it.
MAX_BACKLOG = 5000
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


class Replayer:
    def __init__(self, store: Store, catalogue: Catalogue, book: EndpointBook, courier: Courier) -> None:
        self.worker = Worker("replay", self._claim, self._continue, concurrency=2)
        self._store, self._catalogue, self._book, self._courier = store, catalogue, book, courier

    async def replay(self, endpoint_id: str, request: ReplayRequest, operation: str) -> ReplayStarted:
        _check(request)
        endpoint = await self._book.get_enabled(endpoint_id)
        started = ReplayStarted(f"whp_{operation}", endpoint.id, 0)
        if request.evt_id:
            event = await self._store.events.get(request.evt_id)
            if event is None or (request.chain_id is not None and event.chain != str(request.chain_id)):
                raise not_found("event")
            original = read_envelope(event.body)
            if original.replay_of and (first := await self._store.events.get(original.replay_of)):
                original = read_envelope(first.body)  # A copy in store format 1 does not carry the original's seq.
            started.events_enqueued = await self._queue(started.replay_id, b"", None, endpoint, [original])
            return started

        last_seq = await self._store.events.last_seq()
        indexes, after, before = await self._range(endpoint, request, last_seq, started)
        total = await self._store.events.count(indexes, after, before)
        # The first page goes now, so a small replay is counted exactly. The worker streams the rest.
        queued, read = await self._step(
            Replay(started.replay_id, endpoint.id, indexes, after, before, last_seq), b"", endpoint
        )
        started.events_enqueued = queued + max(0, total - read)
        if total > read and endpoint.scopes:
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
        endpoint = await self._book.get(replay.endpoint_id)
        if endpoint.disabled_reason or await self._store.deliveries.backlog([endpoint.id]) >= MAX_BACKLOG:
            return  # It falls due again when its lease ends.
        await self._step(replay, version, endpoint)
        self.worker.wake()

    async def _step(self, replay: Replay, version: bytes, endpoint: Endpoint) -> tuple[int, int]:
        """Returns how many events it queued, and how many it read."""
        found = await self._store.events.read(replay.indexes, replay.cursor, replay.end, PAGE)
        sizes = list(accumulate(len(event.body) if event else 0 for _, event in found))
        page = found[: bisect(sizes, PAGE_BYTES) + 1]
        rest = replace(replay, cursor=page[-1][0]) if len(found) == PAGE or len(page) < len(found) else None
        events = [read_envelope(event.body) for _, event in page if event]
        events = [event for event in events if event.seq <= replay.last_seq]
        return await self._queue(replay.id, version, rest, endpoint, events), len(page)

    async def _queue(
        self, replay_id: str, version: bytes, rest: Replay | None, endpoint: Endpoint, events: list[Envelope]
    ) -> int:
        copies = [_copy(replay_id, event) for event in events if wants(endpoint, event)]
        with_jobs = [(copy, new_job(self._catalogue, endpoint, copy.id, copy.type, now_ms())) for copy in copies]
        await self._store.deliveries.advance_replay(replay_id, version, rest, with_jobs)
        self._courier.wake(endpoint.id)
        return len(copies)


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
    seq = original.original_seq or original.seq
    members = event_members(
        original.related,
        bytes(original.payload),
        supersedes=original.supersedes or None,
        is_replay=True,
        replay_of=original.replay_of or original.evt_id,
        original_seq=seq,
        original_created_at=timestamp(seq // 1000),
    )
    copy_id = "evt_" + digest(f"{replay_id} {original.evt_id}")
    return NewEvent(copy_id, original.type, members, original.request_key, direct=True)


def _milliseconds(moment: datetime) -> int:
    return max(0, (moment - datetime.fromtimestamp(0, UTC)) // timedelta(milliseconds=1))
