"""Sets aside records that cannot be read, so that one of them stops nothing else."""

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from gateway.logs import log
from gateway.store.link import Link
from gateway.store.scripts import Script

T = TypeVar("T")
_SET_ASIDE = Script("set_aside")


async def readable(
    link: Link,
    kind: str,
    decode: Callable[[bytes], T],
    found: Iterable[tuple[str, bytes]],
    indexes: Sequence[str] = (),
) -> list[T]:
    """The records, of (id, document), that `decode` takes. The rest move to `damaged`, and leave those `indexes`."""
    records = []
    for record_id, document in found:
        try:
            records.append(decode(document))
        except ValueError as error:
            if await link.run(_SET_ASIDE, kind, record_id, document, *indexes):
                log.error("a damaged record was set aside", record=f"{kind}:{record_id}", reason=str(error)[:200])
    return records
