"""The options that take a time."""

import re
from collections.abc import Callable
from typing import Any

import click

from gateway.cli.common import F
from gateway.clock import now_ms
from gateway.providers.payload import timestamp

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_AGO = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?) *(s|m|h|d|w|(?:sec|second|min|minute|hr|hour|day|week)s?)(?: +ago)?")


def time_option(name: str, meaning: str, **more: Any) -> Callable[[F], F]:
    """The command gets RFC 3339 in UTC."""
    forms = "Give a date, a time (UTC unless it names a zone), or an age such as 3d."
    return click.option(name, metavar="TIME", type=_moment, help=f"{meaning} {forms}", **more)


def _moment(text: str) -> str:
    if ago := _AGO.fullmatch(text.strip().lower()):
        written = timestamp(max(0, now_ms() - round(float(ago[1]) * _UNITS[ago[2][0]] * 1000)))
    else:
        written = timestamp(text.strip().upper().removesuffix("UTC").strip())
    if written is None:
        raise click.BadParameter("write a date (2026-01-31), a time (2026-01-31T09:00:00Z), or an age (90m, 12h, 3d)")
    return written
