"""How the templates spell times, states, links and text from outside."""

import unicodedata
from collections.abc import Callable, Mapping
from datetime import datetime
from itertools import groupby
from typing import Any
from urllib.parse import urlencode

from markupsafe import Markup

from gateway.api.approvals import DEFAULT_ACCOUNT
from gateway.clock import now_ms
from gateway.providers.model import source_name
from gateway.providers.payload import timestamp

_TONES = {
    "good": ("approved", "settled", "delivered", "ok", "enabled", "decided", "final", "dispatched", "stored", "agreed"),
    "bad": (
        "signatures failing",
        "rejected",
        "refused",
        "failed",
        "disabled",
        "no keys",
        "bad_signature",
        "reversal",
        "given_up",
        "behind",
        "unreadable rows",
        "suspended",
    ),
    "quiet": (
        *("none", "not configured", "repeat", "stale", "ignored", "intermediate", "registered", "polled"),
        *("dismissed", "expired", "duplicate", "unknown", "not checked"),
    ),
}
# Controls, direction marks and their like, which could hide or reorder what stands beside them.
_INVISIBLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def _is_invisible(character: str) -> bool:
    return character not in "\n\t" and unicodedata.category(character) in _INVISIBLE


def _spelled(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # How `surrogateescape` carries a byte that is not UTF-8.
        return f"\\x{ord(character) - 0xDC00:02x}"
    return ascii(character)[1:-1]


def marked(text: str) -> str:
    """As `visible`, but highlighted, so that a code cannot be taken for the same letters in the text."""
    runs = groupby(text, _is_invisible)
    mark = Markup("<mark>{}</mark>").format
    return Markup("").join(mark("".join(map(_spelled, run))) if hidden else "".join(run) for hidden, run in runs)


def visible(value: object) -> object:
    """Every value on a page passes through here. One that a form must send back unchanged is escaped first."""
    if isinstance(value, str) and not isinstance(value, Markup) and not value.isprintable():
        return "".join(_spelled(c) if _is_invisible(c) else c for c in value)
    return value


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def span(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= size:
            return f"{int(seconds // size)} {unit}"
    return f"{max(0, int(seconds))} s"


def ago(moment: int | str | None) -> str:
    """A time in milliseconds or RFC 3339 as an age, with the exact time a hover away."""
    if not moment:
        return "never"
    ms = moment if isinstance(moment, int) else round(datetime.fromisoformat(moment).timestamp() * 1000)
    age = (now_ms() - ms) / 1000
    words = f"in {span(-age)}" if age <= -1 else f"{span(age)} ago"
    return Markup('<time datetime="{0}" title="{0}">{1}</time>').format(timestamp(ms), words)


def badge(state: str) -> str:
    tone = next((tone for tone, states in _TONES.items() if state in states), "warn")
    return Markup('<span class="badge {}">{}</span>').format(tone, state.replace("_", " "))


def approval_url(approval: Any, path: str = "/console/approval", subject_id: str | None = None) -> str:
    """The ids go in the query, where a browser leaves even `..` alone."""
    ids = {"provider": approval.provider, "subjectId": subject_id or approval.subject_id}
    return with_query(path, ids | {"domainId": approval.domain_id, "account": approval.account})


def with_query(path: str, fields: Mapping[str, object]) -> str:
    query = urlencode({name: value for name, value in fields.items() if value})
    return f"{path}?{query}" if query else path


def filters_in(query: Mapping[str, str]) -> dict[str, str]:
    return {name: value for name, value in query.items() if value and name.startswith(("filter[", "account"))}


def of_source(source: str) -> dict[str, str]:
    """The filter that picks one account of a provider."""
    provider, _, account = source.partition("/")
    return {"filter[provider]": provider, "filter[account]": account or DEFAULT_ACCOUNT}


def source_of(record: Any) -> str:
    return source_name(record.provider, record.account)


def at_offset(query: Mapping[str, str], offset: int) -> str:
    kept = {name: value for name, value in query.items() if name != "done"}
    return "?" + urlencode(kept | {"page[offset]": max(0, offset)})


FILTERS: dict[str, Callable[..., object]] = {
    "ago": ago,
    "badge": badge,
    "approval_url": approval_url,
    "at_offset": at_offset,
    "filters": filters_in,
    "marked": marked,
    "counted": counted,
    "source": source_of,
    "with_query": with_query,
    "number": "{:,}".format,
}
