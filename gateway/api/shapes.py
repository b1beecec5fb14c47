"""The envelopes that every answer comes in."""

from typing import Annotated, Generic, TypeVar
from urllib.parse import quote, urlencode

from msgspec import Meta, Struct, field
from starlette.requests import Request

T = TypeVar("T")


class Link(Struct):
    self: str


class One(Struct, Generic[T]):
    data: T
    links: Link


class Total(Struct):
    total: int


class PageLinks(Struct):
    self: str
    first: str
    prev: str | None
    next: str | None


class Many(Struct, Generic[T]):
    data: list[T]
    meta: Total
    links: PageLinks


class ErrorDetail(Struct):
    id: str
    status: int
    retryable: bool
    message: str
    fix: str


class Error(Struct):
    error: ErrorDetail


class Paging(Struct, forbid_unknown_fields=True):
    offset: Annotated[int, Meta(ge=0, le=10**9)] = field(default=0, name="page[offset]")
    limit: Annotated[int, Meta(ge=1, le=200)] = field(default=50, name="page[limit]")

    def slice(self, items: list[T]) -> list[T]:
        return items[self.offset : self.offset + self.limit]


def one(data: T, path: str) -> One[T]:
    """`path` is the route's own. Any prefix is added to every answer by `with_prefix`."""
    return One(data, Link(path))


def prefix_of(request: Request) -> str:
    """What stands before our routes in the caller's URLs: GATEWAY_ROOT_PATH, and the path of a mount."""
    return quote(request.scope.get("root_path", ""))


def with_prefix(request: Request, answer: object) -> object:
    """A list's links need nothing, since they are made from the request's whole path."""
    if isinstance(answer, One):
        answer.links = Link(prefix_of(request) + answer.links.self)
    return answer


def many(request: Request, paging: Paging, items: list[T], total: int) -> Many[T]:
    def link(offset: int) -> str:
        query = dict(request.query_params) | {"page[offset]": str(offset), "page[limit]": str(paging.limit)}
        return f"{quote(request.scope['path'])}?{urlencode(query)}"

    previous = link(max(0, paging.offset - paging.limit)) if paging.offset else None
    following = link(paging.offset + paging.limit) if paging.offset + paging.limit < total else None
    return Many(items, Total(total), PageLinks(link(paging.offset), link(0), previous, following))
