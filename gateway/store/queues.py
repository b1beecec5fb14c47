"""What the lease queues and the paged lists have in common."""

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from msgspec import Struct

from gateway.store.damage import readable
from gateway.store.link import Link
from gateway.store.scripts import Script

T = TypeVar("T")
_HURRY, _PAGE = Script("hurry"), Script("page")
_HURRY_BATCH = 1000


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


async def page(
    link: Link, kind: str, decode: Callable[[bytes], T], sets: Iterable[str], offset: int, limit: int
) -> Page[T]:
    indexes = [f"{kind}s:{name}" for name in sets]
    total, *found = await link.run(_PAGE, kind, offset, limit, *indexes)
    named = [(name.decode(errors="replace"), document) for name, document in found]
    items = await readable(link, kind, decode, named, indexes)
    return Page(items, total - len(found) + len(items))


async def load(link: Link, kind: str, decode: Callable[[bytes], T], ids: Iterable[str]) -> list[T]:
    """Those of the records that exist."""
    ids = list(ids)
    documents = await link.command("MGET", *(f"{link.prefix}{kind}:{name}" for name in ids)) if ids else []
    return await readable(
        link, kind, decode, [pair for pair in zip(ids, documents, strict=True) if pair[1] is not None]
    )
