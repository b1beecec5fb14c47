"""The console's pages and actions. Each calls what the API calls."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, TypeVar

import msgspec
from starlette.requests import Request

from gateway.api import approvals, deliveries, endpoints
from gateway.api.approval_views import view, views
from gateway.api.shapes import Paging
from gateway.approvals.records import Dispatch, Status
from gateway.console import overview, plot
from gateway.console.filters import approval_url
from gateway.dispatcher.endpoints import EndpointChange
from gateway.dispatcher.proofs import build_proof
from gateway.dispatcher.replaying import ReplayRequest
from gateway.dispatcher.statistics import statistics
from gateway.errors import invalid, not_found
from gateway.providers.model import ApprovalRef
from gateway.services import Services
from gateway.settings.schema import ApiKey

T = TypeVar("T")
NOTICES = {
    "redrive": "The decision is queued for the monitor again.",
    "retry": "One more attempt is queued.",
    "replay": "The replay is queued.",
    "nothing": "No event in that range matches this endpoint, so nothing was queued.",
    "resume": "The endpoint is resumed. Replay the time that it was disabled, so that it catches up.",
    "test": "A test event is queued.",
}


@dataclass(frozen=True)
class Page:
    template: str
    values: Mapping[str, Any]


@dataclass(frozen=True)
class Visit:
    services: Services
    request: Request
    key: ApiKey
    form: Mapping[str, str]
    operation: str

    def path(self, name: str) -> str:
        return str(self.request.path_params[name])

    def query(self, kind: type[T]) -> T:
        """A form sends its empty fields too, and pasted ids come with stray spaces."""
        given = {name: value.strip() for name, value in self.request.query_params.items() if name != "done"}
        return _convert({name: value for name, value in given.items() if value}, kind)

    def ref(self) -> ApprovalRef:
        query = self.request.query_params
        return approvals.checked_ref(
            self.services, query.get("provider", ""), query.get("subjectId", ""), query.get("domainId")
        )


def _convert(fields: Mapping[str, object], kind: type[T]) -> T:
    try:
        return msgspec.convert(fields, kind, strict=False)
    except msgspec.ValidationError as error:
        raise invalid(f"That is not valid: {error}", "Go back and correct it.") from None


async def show_overview(visit: Visit) -> Page:
    services = visit.services
    figures = await overview.gather_overview(services)
    values = {
        "figures": figures,
        "troubles": overview.troubles(services, figures),
        "providers": overview.provider_rows(services, figures),
        "plot": plot.plot(figures.minutes, figures.first_minute, list(services.sources)),
        "groups": plot.GROUPS,
        "monitor": services.settings.monitor.chosen_kind,
    }
    return Page("overview", values)


async def list_approvals(visit: Visit) -> Page:
    paging = visit.query(approvals.ApprovalFilter)
    found, total = await approvals.find(visit.services, paging)
    choices = {"provider": visit.services.deciding, "status": Status, "dispatchState": Dispatch}
    shown = await views(visit.services.store, found)
    return Page("approvals", {"approvals": shown, "total": total, "paging": paging, "choices": choices})


async def list_reversals(visit: Visit) -> Page:
    paging = visit.query(Paging)
    page = await visit.services.store.approvals.page_reversed(paging.offset, paging.limit)
    return Page(
        "reversals", {"approvals": await views(visit.services.store, page.items), "total": page.total, "paging": paging}
    )


async def show_approval(visit: Visit) -> Page:
    approval = await visit.services.store.approvals.get(visit.services.keys_of(visit.ref()))
    if approval is None:
        raise not_found("approval")
    return Page("approval", {"approval": await view(visit.services.store, approval)})


async def redrive(visit: Visit) -> str:
    approval = await approvals.redrive(visit.services, visit.ref(), visit.operation, visit.key.name)
    return approval_url(approval.ref) + "&done=redrive"


async def list_refusals(visit: Visit) -> Page:
    return Page("refusals", {"refusals": await visit.services.store.activity.refusals()})


async def list_endpoints(visit: Visit) -> Page:
    store, paging = visit.services.store, visit.query(Paging)
    everything = await store.endpoints.all()
    shown = paging.slice(everything)
    owed = await asyncio.gather(*(store.deliveries.backlog([endpoint.id]) for endpoint in shown))
    counters = await asyncio.gather(*(store.deliveries.counters(endpoint.id) for endpoint in shown))
    rows = list(zip(map(endpoints.view, shown), owed, counters, strict=True))
    return Page("endpoints", {"rows": rows, "total": len(everything), "paging": paging})


async def show_endpoint(visit: Visit) -> Page:
    endpoint = await visit.services.dispatcher.endpoints.get(visit.path("id"))
    paging = visit.query(deliveries.DeliveryFilter)
    attempts, total = await deliveries.find(visit.services, endpoint.id, paging)
    values = {
        "endpoint": endpoints.view(endpoint),
        "statistics": await statistics(visit.services.store, [endpoint]),
        "attempts": [deliveries.view(attempt) for attempt in attempts],
        "total": total,
        "paging": paging,
    }
    return Page("endpoint", values)


async def resume(visit: Visit) -> str:
    await visit.services.dispatcher.endpoints.update(visit.path("id"), EndpointChange(disabled=False), visit.key.name)
    return _back_to_endpoint(visit, "resume")


async def send_test(visit: Visit) -> str:
    await visit.services.dispatcher.resender.test(visit.path("id"), visit.operation, None)
    return _back_to_endpoint(visit, "test")


async def retry(visit: Visit) -> str:
    await visit.services.dispatcher.resender.retry(visit.path("id"), visit.form.get("deliveryId", ""), visit.operation)
    return _back_to_endpoint(visit, "retry")


async def replay(visit: Visit) -> str:
    fields: dict[str, object] = {"evtId": visit.form.get("evtId")}
    for name in visit.form.keys() & {"since", "until"}:
        try:
            moment = datetime.fromisoformat(visit.form[name])
        except ValueError:
            raise invalid(f"{name} is not a date and time.", "Write it like 2026-05-19T07:32.") from None
        fields[name] = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
    replayer = visit.services.dispatcher.replayer
    started = await replayer.replay(visit.path("id"), _convert(fields, ReplayRequest), visit.operation)
    return _back_to_endpoint(visit, "replay" if started.events_enqueued else "nothing")


async def show_proof(visit: Visit) -> Page:
    proof = await build_proof(visit.services.store, visit.services.master.proof_key, visit.path("evtId"))
    return Page("proof", {"proof": proof, "document": msgspec.json.format(msgspec.json.encode(proof)).decode()})


def _back_to_endpoint(visit: Visit, notice: str) -> str:
    return f"/console/endpoints/{visit.path('id')}?done={notice}"


ROUTES: list[tuple[str, str, Callable[[Visit], Awaitable[Page | str]]]] = [
    ("GET", "", show_overview),
    ("GET", "/", show_overview),
    ("GET", "/approvals", list_approvals),
    ("GET", "/approval", show_approval),
    ("POST", "/approval/redrive", redrive),
    ("GET", "/reversals", list_reversals),
    ("GET", "/refusals", list_refusals),
    ("GET", "/endpoints", list_endpoints),
    ("GET", "/endpoints/{id}", show_endpoint),
    ("POST", "/endpoints/{id}/resume", resume),
    ("POST", "/endpoints/{id}/test", send_test),
    ("POST", "/endpoints/{id}/retry", retry),
    ("POST", "/endpoints/{id}/replay", replay),
    ("GET", "/events/{evtId}", show_proof),
]
