"""What a check reports."""

from enum import StrEnum
from typing import NamedTuple


class Level(StrEnum):
    OK = "ok"
    WARN = "warn"
    FAIL = "FAIL"


OK, WARN, FAIL = Level.OK, Level.WARN, Level.FAIL


class Finding(NamedTuple):
    level: Level
    part: str
    text: str
    fix: str = ""
