"""Logging: JSON lines in production, readable lines in development, both on standard error."""

import logging
import sys
import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import msgspec
import structlog
from structlog.typing import EventDict, Processor

log: structlog.typing.FilteringBoundLogger = structlog.get_logger()


def configure_logging(*, development: bool, level: str) -> None:
    structlog.configure(
        processors=_readable() if development else [_json_line],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: _StandardError(),
        cache_logger_on_first_use=True,
    )
    logging.basicConfig(handlers=[_LibraryHandler()], level=logging.WARNING, force=True)


class _StandardError:
    """A full disk or a closed pipe costs the line, and not the callback or the background work that logged it."""

    def msg(self, line: str | bytes) -> None:
        try:
            sys.stderr.buffer.write((line.encode(errors="replace") if isinstance(line, str) else line) + b"\n")
            sys.stderr.buffer.flush()
        except OSError:
            pass

    debug = info = warning = error = exception = msg


def _readable() -> list[Processor]:
    renderer = structlog.dev.ConsoleRenderer(
        colors=sys.stderr.isatty(),
        repr_native_str=True,  # Quoted, so that outside text cannot start a line of its own.
        sort_keys=False,
        pad_event_to=0,
        exception_formatter=structlog.dev.plain_traceback,  # The rich kind prints local variables.
    )
    return [structlog.processors.add_log_level, structlog.processors.TimeStamper("%H:%M:%S", utc=False), renderer]


_encode = msgspec.json.Encoder(enc_hook=repr).encode


def _json_line(logger: object, method: str, event: EventDict) -> bytes:
    """One step in place of a chain of four, since it runs for every callback."""
    event["level"], event["timestamp"] = "error" if method == "exception" else method, datetime.now(UTC)
    if "exc_info" in event:
        event = structlog.processors.format_exc_info(logger, method, event)
    try:
        return _encode(event)
    except UnicodeError:
        return _encode({name: str(value).encode(errors="replace").decode() for name, value in event.items()})


class Throttle:
    """Lets `burst` lines through in each `period`, and tells the next one how many were held back."""

    def __init__(self, burst: int, period: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._burst, self._period, self._clock = burst, period, clock
        self._ends_at, self._used, self._suppressed = 0.0, 0, 0

    def admit(self) -> dict[str, Any] | None:
        """Fields to add to the line, or None if it must not be written."""
        if (now := self._clock()) >= self._ends_at:
            self._ends_at, self._used = now + self._period, 0
        if self._used >= self._burst:
            self._suppressed += 1
            return None
        self._used += 1
        suppressed, self._suppressed = self._suppressed, 0
        return {"suppressed": suppressed} if suppressed else {}


class _LibraryHandler(logging.Handler):
    """Gives libraries' warnings our format. A stranger can cause some of uvicorn's, so they are throttled."""

    def __init__(self) -> None:
        super().__init__()
        self._throttle = Throttle(20, 10)

    def emit(self, record: logging.LogRecord) -> None:
        if (extra := self._throttle.admit()) is not None:
            level = min(record.levelno, logging.ERROR)
            log.log(level, "library", source=record.name, detail=record.getMessage(), exc_info=record.exc_info, **extra)
