"""/api/v2/approvals"""

from typing import Annotated, Literal
from urllib.parse import urlencode

import msgspec
from msgspec import Meta, Struct, field

from gateway.api.routing import Call, Operations
from gateway.api.shapes import Many, One, Paging, many, one
from gateway.errors import Refusal, invalid, not_found
from gateway.inbound.waiters import TooManyWaiters
from gateway.monitor import Signal
from gateway.providers.model import ApprovalRef
from gateway.providers.payload import MAX_ID_LENGTH, is_id, timestamp
from gateway.providers.provider import url_path
from gateway.services import Services
from gateway.store.records import Approval

operations = Operations()

Id = Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
ProviderName = Annotated[str, Meta(max_length=64, examples=["ripple", "fireblocks", "dfns"])]
Status = Literal["pending", "approved", "rejected"]
DispatchState = Literal["none", "pending", "settled", "unmatched", "refused"]


class Registration(Struct, rename="camel", forbid_unknown_fields=True):
    provider: ProviderName
    subject_id: Id
    domain_id: Id | None = None
    key_id: Id | None = None
    wallet_id: Id | None = None


class Domain(Struct, rename="camel", forbid_unknown_fields=True):
    domain_id: Id | None = None


class LongPoll(Domain):
    wait: Annotated[float, Meta(ge=0, le=60)] = 0


class ApprovalFilter(Paging):
    provider: ProviderName | None = field(default=None, name="filter[provider]")
    status: Status | None = field(default=None, name="filter[status]")
    dispatch: DispatchState | None = field(default=None, name="filter[dispatchState]")
    search: Annotated[str, Meta(max_length=1024, description="A subject id or an external id.")] | None = field(
        default=None, name="filter[search]"
    )


class Dispatch(Struct, rename="camel"):
    state: str
    retrying: bool
    attempts: int
    last_error: str | None


class Polling(Struct):
    state: str
    polls: int
    detail: str | None


class TimelineEntry(Struct):
    at: str | None
    kind: str
    detail: str | None
    count: int


class ApprovalView(Struct, rename="camel"):
    provider: str
    subject_id: str
    domain_id: str | None
    external_id: str | None
    status: str
    decision: Signal | None
    reversal: Signal | None
    dispatch: Dispatch
    polling: Polling | None
    evt_id: str | None
    timeline: list[TimelineEntry]
    created_at: str | None
    updated_at: str | None


def view(approval: Approval) -> ApprovalView:
    signals = [msgspec.json.decode(stored.body, type=Signal) for stored in approval.signals]
    watch = approval.watch
    return ApprovalView(
        approval.provider,
        approval.subject_id,
        approval.domain_id,
        approval.external_id,
        approval.status,
        next(iter(signals), None),
        next((signal for signal in signals if signal.supersedes), None),
        Dispatch(
            approval.dispatch,
            any(stored.queued for stored in approval.signals),
            sum(stored.attempts for stored in approval.signals),
            next((stored.error for stored in approval.signals if stored.error), None),
        ),
        Polling(watch.state, watch.polls, watch.detail) if watch else None,
        approval.event_id,
        [TimelineEntry(timestamp(note.at), note.kind, note.detail, note.count) for note in approval.timeline],
        timestamp(int(approval.rank) // 1000),
        timestamp(approval.updated_at),
    )


def path_of(ref: ApprovalRef) -> str:
    query = "?" + urlencode({"domainId": ref.domain_id}) if ref.domain_id else ""
    return "/api/v2/approvals" + url_path(ref.provider, ref.subject_id) + query


def checked_ref(services: Services, provider: str, subject_id: str, domain_id: str | None) -> ApprovalRef:
    _check_provider(services, provider)
    if not is_id(subject_id) or not (domain_id is None or is_id(domain_id)):
        raise invalid(f"An id is 1 to {MAX_ID_LENGTH} printable characters.", "Give it as the provider does.")
    if domain_id and not services.sources[provider].provider.has_domains:
        raise invalid(f"{provider} has no domains, so no decision would ever match.", "Leave domainId out.")
    return ApprovalRef(provider, subject_id, domain_id)


async def find(services: Services, query: ApprovalFilter) -> tuple[list[Approval], int]:
    if query.provider:
        _check_provider(services, query.provider)
    providers = [query.provider] if query.provider else services.deciding
    if not query.search:
        page = await services.store.approvals.page(providers, query.status, query.dispatch, query.offset, query.limit)
        return page.items, page.total
    found = [
        approval
        for approval in await services.store.approvals.search(query.search)
        if approval.provider in providers
        and query.status in (None, approval.status)
        and query.dispatch in (None, approval.dispatch)
    ]
    return query.slice(found), len(found)


async def redrive(services: Services, ref: ApprovalRef, operation: str, who: str) -> Approval:
    approval = await services.store.approvals.redrive(ref, operation, who)
    if approval is None:
        raise _missing(services, ref)
    if not approval.signals:
        raise Refusal(409, "NOT_DECIDED", "The approval has no decision to signal.", "Wait for the provider.")
    services.signaller.redriver.wake()
    return approval


def _check_provider(services: Services, provider: str) -> None:
    if provider not in services.deciding:
        raise invalid("That provider decides no approvals.", f"Use one of {', '.join(services.deciding)}.")


def _missing(services: Services, ref: ApprovalRef) -> Refusal:
    refusal = not_found("approval")
    if services.sources[ref.provider].provider.has_domains and not ref.domain_id:
        refusal.fix = "If its events name a domain, add ?domainId=."
    return refusal


def _one(approval: Approval) -> One[ApprovalView]:
    return one(view(approval), path_of(approval.ref))


@operations.add("POST", "/approvals", "write", 201)
async def register_approval(call: Call, body: Registration) -> One[ApprovalView]:
    """Register an approval as pending. A decision that came first is returned."""
    services = call.services
    ref = checked_ref(services, body.provider, body.subject_id, body.domain_id)
    locator = {name: value for name, value in (("keyId", body.key_id), ("walletId", body.wallet_id)) if value}
    if not all(map(is_id, locator.values())):
        raise invalid("keyId and walletId must be printable.", "Give them as the provider does.")
    poll_after = services.settings.poll.interval if services.sources[ref.provider].api else None
    return _one(await services.store.approvals.register(ref, locator, poll_after, call.key.name, call.request_key))


@operations.add("GET", "/approvals", "read")
async def list_approvals(call: Call, query: ApprovalFilter) -> Many[ApprovalView]:
    """List approvals, newest first."""
    approvals, total = await find(call.services, query)
    return many(call.request, query, [view(approval) for approval in approvals], total)


@operations.add("POST", "/approvals/{provider}/{subjectId:path}/redrives", "write", 202)
async def redrive_approval(call: Call, query: Domain) -> One[ApprovalView]:
    """Signal the monitor again."""
    ref = checked_ref(call.services, call.path("provider"), call.path("subjectId"), query.domain_id)
    return _one(await redrive(call.services, ref, call.operation, call.key.name))


@operations.add("GET", "/approvals/{provider}/{subjectId:path}", "read")
async def read_approval(call: Call, query: LongPoll) -> One[ApprovalView]:
    """Read an approval. `wait` holds the request, for that many seconds at most, until it is decided."""
    services = call.services
    ref = checked_ref(services, call.path("provider"), call.path("subjectId"), query.domain_id)
    approval = await services.store.approvals.get(ref)
    if query.wait and (approval is None or approval.status == "pending"):
        try:
            await services.waiters.wait(ref.id, query.wait)
        except TooManyWaiters:
            message = "Too many requests are waiting."
            raise Refusal(429, "TOO_MANY_WAITERS", message, "Try again, or ask without wait.", retryable=True) from None
        approval = await services.store.approvals.get(ref)
    if approval is None:
        raise _missing(services, ref)
    return _one(approval)
