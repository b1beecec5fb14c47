"""What the lease queues and the paged lists have in common."""

from collections.abc import Iterable
from typing import Generic, TypeVar

import msgspec
from msgspec import Struct

from gateway.store.link import Link
from gateway.store.scripts import Script

T = TypeVar("T")
_HURRY, _PAGE = Script("hurry"), Script("page")
_HURRY_BATCH = 1000


class Leased(Struct, Generic[T]):
    item: T
    token: int


class Page(Struct, Generic[T]):
    items: list[T]
    total: int


def milliseconds(seconds: float) -> int:
    return max(1, round(seconds * 1000))


async def hurry(link: Link, queue: str, at_most: int) -> None:
    """Cuts short the back-off of a queue's items."""
    skip = 0
    for _ in range(at_most // _HURRY_BATCH):
        seen, leased = await link.run(_HURRY, queue, skip, _HURRY_BATCH)
        skip += leased
        if seen < _HURRY_BATCH:
            return


async def page(link: Link, kind: str, record: type[T], sets: Iterable[str], offset: int, limit: int) -> Page[T]:
    total, *documents = await link.run(_PAGE, kind, offset, limit, *(f"{kind}s:{name}" for name in sets))
    return Page([msgspec.json.decode(document, type=record) for document in documents], total)


async def load(link: Link, kind: str, record: type[T], ids: Iterable[str]) -> list[T]:
    """Those of the records that exist."""
    keys = [f"{link.prefix}{kind}:{record_id}" for record_id in ids]
    documents = await link.command("MGET", *keys) if keys else []
    return [msgspec.json.decode(document, type=record) for document in documents if document]
