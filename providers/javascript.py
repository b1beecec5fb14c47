"""Writes JSON as JavaScript's `JSON.stringify` does (ECMA-262: SerializeJSONProperty and Number::toString)."""

import json
import math
import re
from decimal import Decimal

_ARRAY_INDEX = re.compile(r"0|[1-9][0-9]{0,9}")
_quote = json.JSONEncoder(ensure_ascii=False).encode


def stringify(value: object) -> bytes:
    # Half of a surrogate pair cannot be encoded, and JavaScript escapes it just as `backslashreplace` does.
    return _write(value).encode(errors="backslashreplace")


def _write(value: object) -> str:
    if isinstance(value, str):
        return _quote(value)
    if isinstance(value, dict):
        return "{" + ",".join([f"{_quote(name)}:{_write(value[name])}" for name in sorted(value, key=_rank)]) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_write, value)) + "]"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return _number(value)
    return _quote(value)


def _rank(name: str) -> int:
    """Names that look like array indexes come first, in rising order. The rest keep their order."""
    return min(int(name), 2**32 - 1) if name.isdigit() and _ARRAY_INDEX.fullmatch(name) else 2**32 - 1


def _number(value: float) -> str:
    if isinstance(value, int) and abs(value) <= 2**53:
        return str(value)
    try:
        value = float(value)
    except OverflowError:
        return "null"
    if not math.isfinite(value):
        return "null"
    if value == 0:
        return "0"
    shortest = Decimal(repr(value)).normalize()
    return format(shortest, "f" if 1e-6 <= abs(value) < 1e21 else "e")
