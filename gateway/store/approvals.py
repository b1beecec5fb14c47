"""Approvals: recording decisions, the queue of signals, and finding them again."""

import hashlib
from collections.abc import Callable, Iterable
from enum import StrEnum
from itertools import product

import msgspec
from msgspec import Struct

from gateway.providers.model import ApprovalRef, Decision, Progress
from gateway.store import queues
from gateway.store.events import event_members, sortable
from gateway.store.link import Link, NotReplicated
from gateway.store.queues import Leased, Page, milliseconds
from gateway.store.records import Approval, Entry, Record
from gateway.store.scripts import Script

STATUSES = ("pending", "approved", "rejected")
DISPATCH_STATES = ("none", "pending", "settled", "unmatched", "refused")
MAX_SEARCH_RESULTS = 50

_RECORD, _WATCH, _REDRIVE, _DECIDED = Script("record"), Script("watch"), Script("redrive"), Script("decided")
_CLAIM_SIGNALS, _FINISH_SIGNAL = Script("claim_signals"), Script("finish_signal")
_CLAIM_POLLS, _FINISH_POLL, _PAUSE_POLLS = Script("claim_polls"), Script("finish_poll"), Script("pause_polls")
_encode = msgspec.json.encode
_decode = msgspec.json.Decoder(Approval).decode


class Verdict(StrEnum):
    DECIDED = "decided"  # The approval's first decision.
    ADVANCED = "advanced"  # A known decision under a higher sequence, so it is signalled again.
    REVERSAL = "reversal"
    REPEAT = "repeat"
    STALE = "stale"
    IGNORED = "ignored"  # A guess, where the truth is known.


class Recorded(Struct, frozen=True):
    verdict: Verdict
    approval: Approval
    position: int  # Of this event's signal, from 1. It is 0 where the event has none.
    token: int  # The lease on the approval's signals, or 0 if the caller did not get it.
    replicated: bool


class Unsettled(Struct, frozen=True):
    count: int
    oldest: Approval | None
    oldest_since: int | None


class _Subject(Record, kw_only=True):
    provider: str
    subject_id: str
    domain_id: str | None = None
    external_id: str | None = None
    label: str


class _Event(_Subject, kw_only=True):
    decision: Decision
    origin: str
    order: str | None = None
    sequenced: bool = False
    guessed: bool = False
    conclusive: bool = False
    polled: bool = False
    builtin: bool = False
    taken: bool = False


class _Sighting(_Subject, kw_only=True):
    key_id: str | None = None
    wallet_id: str | None = None
    poll_ms: int | None = None
    registration: str | None = None
    request_key: str | None = None


class Approvals:
    def __init__(self, link: Link, on_event: Callable[[], None]) -> None:
        self._link, self._on_event = link, on_event

    async def record(
        self, entry: Entry, *, lease: float | None = None, builtin: bool = False, taken: bool = False
    ) -> Recorded:
        """Without a `lease` the signal is left to the redriver. `builtin` settles it at once, and `taken` says that
        the monitor has it already."""
        event, ref = entry.event, entry.event.ref
        fields = _Event(
            provider=ref.provider,
            subject_id=ref.subject_id,
            domain_id=ref.domain_id,
            external_id=event.external_id,
            label=_label(event.event_type, event.status, event.sequence) + (" (polled)" if entry.polled else ""),
            decision=event.decision,
            origin=_encode(entry.origin).decode(),
            order=None if event.order is None else sortable(event.order),
            sequenced=event.sequence is not None and ref.domain_id is not None,
            guessed=event.guessed,
            conclusive=event.conclusive,
            polled=entry.polled,
            builtin=builtin,
            taken=taken,
        )
        arguments = (ref.id, _encode(fields), entry.signal, _encode(_related(ref)), milliseconds(lease) if lease else 0)
        try:
            reply, replicated = await self._link.run(_RECORD, *arguments, durable=True), True
        except NotReplicated as shortfall:
            reply, replicated = shortfall.reply, False
        self._on_event()
        verdict, position, token, document = reply
        return Recorded(Verdict(verdict.decode()), _decode(document), position, token, replicated)

    async def watch(self, progress: Progress, poll_after: float | None) -> Approval:
        return await self._note(progress, _label(progress.event_type, progress.status), poll_after)

    async def register(
        self, ref: ApprovalRef, locator: dict[str, str], poll_after: float | None, who: str, request_key: str | None
    ) -> Approval:
        payload = {"provider": ref.provider, "subjectId": ref.subject_id, "domainId": ref.domain_id} | locator
        registration = event_members(_related(ref), _encode(payload))
        approval = await self._note(
            Progress(ref, "", locator=locator), f"by {who}", poll_after, registration, request_key
        )
        self._on_event()
        return approval

    async def _note(
        self,
        progress: Progress,
        label: str,
        poll_after: float | None,
        registration: str | None = None,
        request_key: str | None = None,
    ) -> Approval:
        sighting = _Sighting(
            provider=progress.ref.provider,
            subject_id=progress.ref.subject_id,
            domain_id=progress.ref.domain_id,
            external_id=progress.external_id,
            label=label,
            key_id=progress.locator.get("keyId"),
            wallet_id=progress.locator.get("walletId"),
            poll_ms=milliseconds(poll_after) if poll_after else None,
            registration=registration,
            request_key=request_key,
        )
        return _decode(await self._link.run(_WATCH, progress.ref.id, _encode(sighting), durable=bool(registration)))

    async def claim_signals(self, count: int, lease: float) -> list[Leased[Approval]]:
        token, *documents = await self._link.run(_CLAIM_SIGNALS, count, milliseconds(lease))
        return [Leased(_decode(document), token) for document in documents]

    async def finish_signal(
        self, leased: Leased[Approval], result: str, detail: str, *, retry: float, lease: float, unmatched_for: float
    ) -> Leased[Approval] | None:
        """Notes the result for the next signal. Returns the approval, still leased, if another signal is ready.
        Raises LookupError if the store has lost the signal."""
        position, signal = leased.item.next_signal()
        times = milliseconds(retry), milliseconds(lease), milliseconds(unmatched_for)
        reply = await self._link.run(
            _FINISH_SIGNAL, leased.item.ref.id, leased.token, position, signal.decision, result, detail, *times
        )
        if reply is None:
            raise LookupError("the store no longer holds the signal")
        return Leased(_decode(reply[1]), reply[0]) if reply[0] else None

    async def hurry_signals(self, at_most: int) -> None:
        await queues.hurry(self._link, "signals", at_most)

    async def redrive(self, ref: ApprovalRef, operation: str, who: str) -> Approval | None:
        document = await self._link.run(_REDRIVE, ref.id, operation, who)
        return _decode(document) if document else None

    async def claim_polls(
        self, provider: str, count: int, lease: float, per_minute: int, burst: int
    ) -> list[Leased[Approval]]:
        gap = 60_000_000 // per_minute
        token, *documents = await self._link.run(_CLAIM_POLLS, provider, count, milliseconds(lease), gap, burst)
        return [Leased(_decode(document), token) for document in documents]

    async def finish_poll(
        self, leased: Leased[Approval], state: str, detail: str, *, retry: float, give_up_after: float
    ) -> str | None:
        times = milliseconds(retry), milliseconds(give_up_after)
        claimed = leased.item
        reply = await self._link.run(
            _FINISH_POLL, claimed.ref.id, leased.token, state, detail, *times, claimed.updated_at
        )
        return reply.decode() if reply else None

    async def pause_polls(self, provider: str, seconds: float) -> None:
        await self._link.run(_PAUSE_POLLS, provider, milliseconds(seconds))

    async def get(self, ref: ApprovalRef) -> Approval | None:
        return next(iter(await queues.load(self._link, "approval", _decode, [ref.id])), None)

    async def decided_among(self, approval_ids: Iterable[str]) -> list[str]:
        return [approval_id.decode() for approval_id in await self._link.run(_DECIDED, *approval_ids)]

    async def page(
        self, providers: Iterable[str], status: str | None, dispatch: str | None, offset: int, limit: int
    ) -> Page[Approval]:
        facets = product(providers, [status] if status else STATUSES, [dispatch] if dispatch else DISPATCH_STATES)
        return await queues.page(self._link, "approval", _decode, map(":".join, facets), offset, limit)

    async def page_reversed(self, offset: int, limit: int) -> Page[Approval]:
        return await queues.page(self._link, "approval", _decode, ["reversed"], offset, limit)

    async def search(self, text: str) -> list[Approval]:
        """Approvals whose subject id or external id is exactly `text`, newest first."""
        term = hashlib.sha1(text.encode(errors="replace"), usedforsecurity=False).hexdigest()[:12]
        entries = await self._link.command(
            "ZRANGE", self._link.prefix + "search", f"[{term}", f"({term}g", "BYLEX", "LIMIT", 0, MAX_SEARCH_RESULTS
        )
        found = await queues.load(self._link, "approval", _decode, [entry[12:].decode() for entry in entries])
        matching = [approval for approval in found if text in (approval.subject_id, approval.external_id)]
        return sorted(matching, key=lambda approval: approval.rank, reverse=True)

    async def unsettled(self) -> Unsettled:
        """The decisions that the redriver is still working on."""
        key = self._link.prefix + "unsettled"
        count = await self._link.command("ZCARD", key)
        first = await self._link.command("ZRANGE", key, 0, 0, "WITHSCORES")
        oldest = await queues.load(self._link, "approval", _decode, [first[0].decode()] if first else [])
        return Unsettled(count, oldest[0], int(float(first[1]))) if oldest else Unsettled(count, None, None)


def _related(ref: ApprovalRef) -> dict[str, str]:
    related = {"provider": ref.provider, "subjectId": ref.subject_id}
    return related | {"domainId": ref.domain_id} if ref.domain_id else related


def _label(event_type: str, status: str | None, sequence: int | None = None) -> str:
    return event_type + (f" {status[:64]}" if status else "") + ("" if sequence is None else f" #{sequence}")
