"""Commits what a rule made of an approval, if the approval is still as the rule saw it. If not, the rule runs again."""

from __future__ import annotations  # Or the nested function's would be worked out at each commit.

import asyncio
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar
from weakref import WeakValueDictionary

import msgspec
from msgspec import Struct

from gateway.approvals.change import Announcement, Change, Move, Turn
from gateway.approvals.records import Approval, Dispatch, Status, in_place_of
from gateway.store import documents, packing
from gateway.store.damage import readable
from gateway.store.errors import StoreUnavailable
from gateway.store.events import Draft, draft_of, event_members
from gateway.store.inbox import Filing
from gateway.store.link import Link, NotReplicated
from gateway.store.queues import milliseconds
from gateway.store.records import NewEvent, Origin
from gateway.store.scripts import Script, blob
from gateway.store.sharing import SharedScript

C = TypeVar("C", bound=Change)
MAX_TRIES = 32
MAX_WAIT_FOR_TURN = 5.0
SIGNALS = "signals"
_COMMIT, _COMMIT_WHEN_FULL = Script("commit"), Script("commit_when_full")
_pack = msgspec.msgpack.Encoder().encode


class Overtaken(Exception):
    """The work is someone else's now: the lease has passed on, or another instance released the callback."""


class Stored(Struct, frozen=True):
    approval: Approval
    document: bytes  # Its version.
    listing: documents.Listing | None = None  # Known where this process wrote it.


class Lease(Struct, frozen=True, array_like=True):
    queue: str
    token: int


class Committed(Struct, Generic[C]):
    change: C
    stored: Stored | None
    token: int = 0  # The lease that the change took or kept, or 0.
    replicated: bool = True


class Plan(Struct, omit_defaults=True):
    """What lua/lib/commit.lua takes."""

    key: str
    expected: msgspec.Raw | None = None
    absent: str | None = None  # Another key, under which the approval might exist already.
    after_damage: bool = False  # The rule has allowed for a record of this key that was set aside.
    holding: Lease | None = None
    filing: Filing | None = None
    record: msgspec.Raw | None = None
    expires_at: int | None = None
    unlist: list[tuple[str, str]] = []
    enlist: list[tuple[str, str, int]] = []
    events: list[Draft] = []
    forget: list[str] = []
    turns: list[tuple[str, Move, int]] = []


def polls_of(source: str) -> str:
    return f"polls:{source}"


class Commits:
    def __init__(self, link: Link, on_event: Callable[[], None], sources: Sequence[str]) -> None:
        self._link, self._on_event = link, on_event
        self._commit_script, self._when_full_script = SharedScript(link, _COMMIT), SharedScript(link, _COMMIT_WHEN_FULL)
        facets = [f"approvals:{facet}" for facet in documents.facets(sources, Status, Dispatch)]
        self.indexes = [*facets, "approvals:reversed", "unsettled", "expiring"]
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def load(self, keys: Sequence[str]) -> Stored | None:
        """The approval under the first of these keys that has one."""
        return next(iter(await self.load_all(keys)), None)

    async def load_all(self, keys: Sequence[str]) -> list[Stored]:
        found = (
            await self._link.command("MGET", *(f"{self._link.prefix}approval:{key}" for key in keys)) if keys else []
        )
        return await self.read([(key, document) for key, document in zip(keys, found, strict=True) if document])

    async def read(self, found: list[tuple[str, bytes]]) -> list[Stored]:
        """Decodes records. One that is damaged is set aside, and leaves every list."""
        try:
            return [_stored(document) for _, document in found]
        except ValueError:
            return await readable(self._link, "approval", _stored, found, self.indexes)

    async def update(
        self,
        keys: Sequence[str],
        rule: Callable[[Approval | None], C],
        known: Stored | None = None,
        *,
        holding: Lease | None = None,
        origin: Origin | None = None,
        filing: Callable[[C], Filing | None] | None = None,
        durable: bool = False,
        when_full: bool = False,
    ) -> Committed[C]:
        """Without a `known` record the rule first runs as if there were none, so a new approval costs one round trip.

        A `durable` change waits for replicas. One that finishes work or frees memory is written even `when_full`.
        """
        script = self._when_full_script if when_full else self._commit_script

        async def attempt(
            stored: Stored | None, *, assumed: bool = False, blank: Approval | None = None
        ) -> Committed[C] | Stored | None:
            change = rule(stored.approval if stored else blank)
            if not change.writes:
                return (await self.load(keys) or Committed(change, None)) if assumed else Committed(change, stored)
            written = _written(change.approval)
            plan = _plan(keys, stored, written, change, origin)
            plan.holding, plan.filing = holding, filing(change) if filing else None
            if holding and all(queue != holding.queue for queue, _, _ in plan.turns):
                plan.turns.append((holding.queue, Move.REMOVE, 0))
            plan.after_damage = blank is not None
            result = await self._commit(script, plan, Committed(change, written), durable)
            if isinstance(result, bytes):
                assert change.approval is not None
                return await attempt(None, blank=in_place_of(result, change.approval))
            return result

        result = await attempt(known, assumed=known is None)
        if isinstance(result, Committed):
            return result
        # Those that lost take turns, or a burst of calls about one approval would keep knocking each other back.
        turn = self._turns.setdefault(keys[0], asyncio.Lock())
        try:
            await asyncio.wait_for(turn.acquire(), MAX_WAIT_FOR_TURN)
        except TimeoutError:
            raise StoreUnavailable("too many calls are waiting to change one approval") from None
        try:
            for _ in range(MAX_TRIES):
                if isinstance(result := await attempt(result), Committed):
                    return result
        finally:
            turn.release()
        raise StoreUnavailable("other instances keep changing the approval")

    async def _commit(
        self, script: SharedScript, plan: Plan, done: Committed[C], durable: bool
    ) -> Committed[C] | Stored | bytes | None:
        """What was committed, or else the record as it is now, or the bytes of one that was set aside."""
        try:
            reply = await script.run(_pack(plan), durable=durable)
        except NotReplicated as shortfall:
            reply, done.replicated = shortfall.reply, False
        if reply[0] == b"done":
            if plan.events:
                self._on_event()
            done.token = reply[1]
            return done
        if reply[0] == b"damaged":
            return bytes(reply[1])
        if reply[0] != b"changed":
            raise Overtaken
        return next(iter(await self.read([(reply[1].decode(), reply[2])] if reply[2] else [])), None)


def _written(approval: Approval | None) -> Stored | None:
    if approval is None:
        return None
    approval.queued_at = (approval.queued_at or approval.updated_at) if approval.next_signal else None
    return Stored(approval, documents.encode(approval), documents.listing(approval))


def _plan(
    keys: Sequence[str], stored: Stored | None, written: Stored | None, change: Change, origin: Origin | None
) -> Plan:
    before, after = stored.approval if stored else None, change.approval
    subject = after or before
    assert subject is not None
    plan = Plan(subject.key, blob(stored.document) if stored else None)
    if stored is None:
        plan.absent = next((key for key in keys if key != subject.key), None)
    if after and written:
        plan.record, plan.expires_at = blob(written.document), after.marked_until
    if after and change.announcements:
        plan.events = _drafts(after, change.announcements, origin)
    old, new = _listing(stored), _listing(written)
    plan.unlist = [entry for entry in old if entry not in new]
    plan.enlist = [(*entry, score) for entry, score in new.items() if old.get(entry) != score]
    if before:
        plan.forget = [kept for kept in before.evidence if not after or kept not in after.evidence]
    _add_turn(plan, SIGNALS, change.signalling, bool(before and before.queued_at), bool(after and after.queued_at))
    polled = bool(before and before.is_polled), bool(after and after.is_polled)
    _add_turn(plan, polls_of(subject.ref.source), change.polling, *polled)
    return plan


def _listing(stored: Stored | None) -> documents.Listing:
    return (stored.listing or documents.listing(stored.approval)) if stored else {}


def _add_turn(plan: Plan, queue: str, turn: Turn | None, was_queued: bool, is_queued: bool) -> None:
    if is_queued and turn:
        plan.turns.append((queue, turn.move, milliseconds(turn.seconds) if turn.seconds else 0))
    elif was_queued and not is_queued:
        plan.turns.append((queue, Move.REMOVE, 0))


def _drafts(approval: Approval, announcements: list[Announcement], origin: Origin | None) -> list[Draft]:
    ref = approval.ref
    related = {"provider": ref.provider, "subjectId": ref.subject_id}
    if ref.domain_id:
        related["domainId"] = ref.domain_id
    if ref.account:
        related["account"] = ref.account
    drafts = []
    for event in announcements:
        members = event_members(related, event.payload, supersedes=event.supersedes)
        draft = draft_of(NewEvent(event.id, event.type, members, approval.request_key), origin)
        draft.draft = blob(packing.pack(str(draft.draft).encode()))
        drafts.append(draft)
    return drafts


def _stored(document: bytes) -> Stored:
    return Stored(documents.decode(document), document)
