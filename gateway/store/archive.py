"""Export and import as JSON Lines: a header, one line a record with its checksum, and a trailer with the count.

Only records travel. Indexes and queues are rebuilt from them, so an export of a live store still opens whole.
"""

import asyncio
import zlib
from collections.abc import AsyncIterator, Iterable, Iterator
from itertools import islice
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Raw, Struct

from gateway.store.format import FORMAT_VERSION
from gateway.store.link import Link
from gateway.store.records import Approval, Attempt, Endpoint, Job, Receipt, Replay
from gateway.store.scripts import Script

_DUMP, _RESTORE = Script("dump"), Script("restore")
_BATCH = 200
_NAME = "custody-gateway-export"


class _Event(Struct):
    shelf: str
    seq: Annotated[str, Meta(pattern=r"^[0-9]{16}$")]


# Work moves down this list (an event becomes jobs, a job becomes attempts), and so does the export. Whatever moves
# while it runs is therefore seen twice rather than never.
_KINDS: dict[str, Any] = {
    "endpoint": Endpoint,
    "approval": Approval,
    "relay": str,
    "replay": Replay,
    "event": _Event,
    "job": Job,
    "attempt": Attempt,
    "receipt": Receipt,
    "stats": dict[str, str],
    "request": dict[str, str],
    "enqueued": str,
}


class DamagedArchive(Exception):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


class Line(Struct, omit_defaults=True, forbid_unknown_fields=True, rename="camel"):
    kind: str
    id: str
    record: Raw
    expires_at: int = 0
    crc32: int = -1

    def checksum(self) -> int:
        return zlib.crc32(self.record, zlib.crc32(f"{self.kind} {self.id} {self.expires_at} ".encode()))

    def encode(self) -> bytes:
        self.crc32 = self.checksum()
        return msgspec.json.encode(self) + b"\n"


async def export_lines(link: Link) -> AsyncIterator[bytes]:
    yield Line("header", _NAME, Raw(b'{"format":%d}' % FORMAT_VERSION)).encode()
    count = 0
    for kind in _KINDS:
        async for line in _endpoints(link) if kind == "endpoint" else _records(link, kind):
            count += 1
            yield line.encode()
    yield Line("trailer", _NAME, Raw(b'{"records":%d}' % count)).encode()


async def _endpoints(link: Link) -> AsyncIterator[Line]:
    flat = await link.command("HGETALL", link.prefix + "endpoints")
    for endpoint_id, document in zip(flat[::2], flat[1::2], strict=True):
        yield Line("endpoint", endpoint_id.decode(), Raw(document))


async def _records(link: Link, kind: str) -> AsyncIterator[Line]:
    prefix, cursor = f"{link.prefix}{kind}:", b"0"
    while True:
        cursor, keys = await link.command("SCAN", cursor, "MATCH", prefix + "*", "COUNT", 5 * _BATCH)
        for key, (value, expires_at, in_outbox) in zip(keys, await link.run(_DUMP, *keys), strict=True):
            if not value:
                continue  # It expired after the scan.
            if isinstance(value, list):
                fields = {name.decode(): text.decode() for name, text in zip(value[::2], value[1::2], strict=True)}
                fields.pop("holds", None)  # Counted again as the jobs are restored.
                value = msgspec.json.encode(fields | ({"outbox": "1"} if in_outbox else {}), order="sorted")
            elif _KINDS[kind] is str:
                value = msgspec.json.encode(value.decode())
            yield Line(kind, key.decode().removeprefix(prefix), Raw(value), max(expires_at, 0))
        if cursor == b"0":
            return


def read_lines(text: Iterable[str]) -> Iterator[Line]:
    """The records of an export. Raises DamagedArchive at the first fault, and at the end if lines are missing."""
    count, number, started, ended = 0, 0, False, False
    for number, written in enumerate(text, 1):
        if not written.strip():
            continue
        line = _parse(number, written)
        if ended:
            raise DamagedArchive(number, "there is more after the trailer")
        if not started:
            _check_header(number, line)
            started = True
        elif line.kind == "trailer":
            if msgspec.json.decode(line.record) != {"records": count}:
                raise DamagedArchive(number, f"the trailer does not count the {count} records before it")
            ended = True
        else:
            try:
                msgspec.json.decode(line.record, type=_KINDS[line.kind])
            except (KeyError, ValueError) as error:
                raise DamagedArchive(number, f"the record is not one that this gateway knows: {error}") from None
            count += 1
            yield line
    if not ended:
        raise DamagedArchive(number + 1, "the trailer is missing, so the file is cut short")


def _parse(number: int, written: str) -> Line:
    try:
        line = msgspec.json.decode(written.encode(), type=Line)
    except (ValueError, RecursionError) as error:
        raise DamagedArchive(number, f"not a line of an export: {error}") from None
    if line.crc32 != line.checksum():
        raise DamagedArchive(number, "the checksum does not match, so the line was damaged or edited")
    return line


def _check_header(number: int, line: Line) -> None:
    if (line.kind, line.id) != ("header", _NAME):
        raise DamagedArchive(number, "the header is missing")
    if msgspec.json.decode(line.record) != {"format": FORMAT_VERSION}:
        raise DamagedArchive(number, f"the export is not in format version {FORMAT_VERSION}; upgrade custody-gateway")


async def import_lines(link: Link, lines: Iterator[Line]) -> tuple[int, int]:
    """Returns how many records were written, and how many the store had already and kept as they were."""
    written = total = 0
    while batch := list(islice(lines, _BATCH)):
        # One at a time until the script is cached, since a retry after NOSCRIPT could change the order.
        results = [await _restore(link, batch[0])]
        results += await asyncio.gather(*(_restore(link, line) for line in batch[1:]))
        written, total = written + sum(results), total + len(results)
    return written, total - written


async def _restore(link: Link, line: Line) -> int:
    rank = msgspec.json.decode(line.record)["rank"] if line.kind in ("attempt", "receipt") else 0
    return int(await link.run(_RESTORE, line.kind, line.id, bytes(line.record), line.expires_at, rank, durable=True))
