"""How the templates spell times, states and links."""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any
from urllib.parse import urlencode

from markupsafe import Markup

from gateway.clock import now_ms
from gateway.providers.payload import timestamp

_TONES = {
    "good": ("approved", "settled", "delivered", "ok", "enabled", "decided"),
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
    ),
    "quiet": ("none", "not configured", "repeat", "stale", "ignored", "intermediate", "registered", "polled"),
}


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


def approval_url(approval: Any, path: str = "/console/approval") -> str:
    """The ids go in the query, where a browser leaves even `..` alone."""
    ids = {"provider": approval.provider, "subjectId": approval.subject_id, "domainId": approval.domain_id}
    return f"{path}?{urlencode({name: value for name, value in ids.items() if value})}"


def at_offset(query: Mapping[str, str], offset: int) -> str:
    kept = {name: value for name, value in query.items() if name != "done"}
    return "?" + urlencode(kept | {"page[offset]": max(0, offset)})


FILTERS: dict[str, Callable[..., str]] = {
    "ago": ago,
    "badge": badge,
    "approval_url": approval_url,
    "at_offset": at_offset,
    "number": "{:,}".format,
}
