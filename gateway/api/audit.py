"""/api/v2/audit"""

from datetime import UTC, datetime, timedelta
from typing import Annotated

from msgspec import Meta, Struct, field

from gateway.api.routing import Call, Operations
from gateway.api.shapes import Many, Paging, many
from gateway.errors import invalid
from gateway.providers.payload import timestamp
from gateway.store import Store
from gateway.store.audit import MAX_TEXT, Entry, Selection, Via
from gateway.store.inbox import ALL_TIME

operations = Operations()

Text = Annotated[str, Meta(max_length=MAX_TEXT)]


class AuditFilter(Paging):
    who: Text | None = field(default=None, name="filter[who]")
    via: Via | None = field(default=None, name="filter[via]")
    action: Text | None = field(default=None, name="filter[action]")
    target: Text | None = field(default=None, name="filter[target]")
    since: datetime | None = field(default=None, name="filter[since]")
    until: datetime | None = field(default=None, name="filter[until]")


class AuditEntry(Struct):
    """`who` is an API key's name, or the system user who ran a command on the store from the host in `address`."""

    id: str
    at: str | None
    who: str
    via: Via
    address: str | None
    action: str
    target: str | None
    fields: list[str]
    details: dict[str, str | int | bool]


def ranks_between(since: datetime | None, until: datetime | None) -> range:
    """A time with no zone is UTC. `until` takes in the whole of its millisecond, since times are shown so."""

    def rank(moment: datetime) -> int:
        elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
        return elapsed // timedelta(milliseconds=1) * 1000

    start, stop = rank(since) if since else 0, rank(until) + 1000 if until else ALL_TIME.stop
    if since and until and start >= stop:
        raise invalid("since is after until.", "Give a since that is no later than until.")
    return range(*(min(max(bound, 0), ALL_TIME.stop) for bound in (start, stop)))


async def find(store: Store, query: AuditFilter) -> tuple[list[AuditEntry], int]:
    ranks = ranks_between(query.since, query.until)
    chosen = Selection(query.who, query.via, query.action, query.target or None, ranks)
    page = await store.audit.page(chosen, query.offset, query.limit)
    return [_view(entry) for entry in page.items], page.total


def _view(entry: Entry) -> AuditEntry:
    what = entry.action, entry.target, entry.fields, entry.details
    return AuditEntry(entry.id, timestamp(entry.rank // 1000), entry.who, entry.via, entry.address, *what)


@operations.add("GET", "/audit", "read")
async def list_audit_entries(call: Call, query: AuditFilter) -> Many[AuditEntry]:
    """List who changed what, and who read a body, newest first."""
    return many(call.request, query, *await find(call.services.store, query))
