"""Finds the payloads in a file or folder: one JSON value, a list of them, JSON Lines, or several pretty-printed."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from gateway.textfile import UnreadableFile, read_text

MAX_CHARACTERS = 64 << 20
_SUFFIXES = (".json", ".jsonl", ".ndjson")
_GAP = re.compile(r"\s*")
_GAP_IN_LIST = re.compile(r"\s*,?\s*")
# Only to find where each value ends: the text that is sent is the file's own.
_scan = json.JSONDecoder(parse_int=str, parse_float=str).raw_decode


def read_payloads(path: Path) -> list[tuple[str, bytes]]:
    """Each payload with its label. All are read first, so that a bad file stops a replay before it starts."""
    files = [path]
    if path.is_dir():
        found = (file for file in path.rglob("*") if file.suffix.lower() in _SUFFIXES and file.is_file())
        files = sorted(file for file in found if not file.name.startswith("."))
    payloads = []
    for file in files:
        name = str(file.relative_to(path)) if path.is_dir() else file.name
        values = list(_values(file))
        payloads += [(name if len(values) == 1 else f"{name}#{n}", text.encode()) for n, text in enumerate(values, 1)]
    if not payloads:
        raise UnreadableFile(
            f"{path} holds no payload" + (f" in a {', '.join(_SUFFIXES)} file" if path.is_dir() else "")
        )
    return payloads


def _values(file: Path) -> Iterator[str]:
    # Joining files with `cat` leaves their byte-order marks at the starts of lines.
    text = read_text(file, MAX_CHARACTERS).replace("\n\ufeff", "\n")
    at = _skip(_GAP, text, 0)
    while at < len(text):
        try:
            value, end = _scan(text, at)
        except json.JSONDecodeError as error:
            raise UnreadableFile(f"{file}, line {error.lineno}, column {error.colno}: not JSON: {error.msg}") from None
        except RecursionError:
            raise UnreadableFile(f"{file} nests too deeply") from None
        if isinstance(value, list) and value and all(isinstance(element, dict) for element in value):
            at += 1
            for _ in value:
                start = _skip(_GAP_IN_LIST, text, at)
                _, at = _scan(text, start)
                yield text[start:at]
        else:
            yield text[at:end]
        at = _skip(_GAP, text, end)


def _skip(gap: re.Pattern[str], text: str, at: int) -> int:
    match = gap.match(text, at)
    return match.end() if match else at
