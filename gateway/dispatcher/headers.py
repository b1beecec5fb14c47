"""The headers of its own that an endpoint is sent, such as a token for a proxy in front of it."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated

from msgspec import Meta

from gateway.errors import invalid
from gateway.masterkey import MasterKey

MAX_HEADERS, MAX_BYTES = 20, 8192
Headers = Annotated[
    dict[Annotated[str, Meta(max_length=100)], Annotated[str, Meta(max_length=4096)]],
    Meta(max_length=MAX_HEADERS, description="Sent with each delivery. The values are never shown again."),
]

_NAME = re.compile(r"[A-Za-z0-9!#$%&'*+.^_`|~-]+")
# Ours, those that frame a request, and those that speak to one hop only.
_RESERVED = re.compile(
    r"(webhook|content|proxy)-.*|host|user-agent|accept-encoding"
    r"|connection|keep-alive|te|trailers?|transfer-encoding|upgrade|expect|http2-settings"
)
_SHORTEST_HIDDEN = 8


def seal_headers(headers: Mapping[str, str], master: MasterKey, endpoint_id: str) -> dict[str, str]:
    """Refuses what could not be sent as it was given. No message holds a value, or a name that may be one."""
    plain: dict[str, str] = {}
    for given, value in headers.items():
        name, value = given.strip().lower(), value.strip()
        if not _NAME.fullmatch(given.strip()):
            raise invalid("A header's name is not an HTTP token.", "Write letters, digits and hyphens, with no colon.")
        if _RESERVED.fullmatch(name.replace("_", "-")):  # Some servers read an underscore as a hyphen.
            raise invalid(f"The header {name} is the gateway's own, or the connection's.", "Leave it out.")
        if name in plain:
            raise invalid(f"The header {name} is given twice.", "Give it once. Letter case does not count.")
        if not re.fullmatch(r"[ -~]+", value):
            raise invalid(f"The value of {name} is empty, or not printable ASCII.", "Write it on one line.")
        plain[name] = value
    if sum(len(name) + len(value) for name, value in plain.items()) > MAX_BYTES:
        raise invalid(f"The headers are over {MAX_BYTES} bytes in all.", "Send fewer or shorter ones.")
    return {name: master.seal(value, endpoint_id) for name, value in plain.items()}


def without_values(excerpt: str, values: Iterable[str]) -> str:
    """A receiver's answer is shown to any key that reads, and may repeat a token that it was sent."""
    words = {word for value in values for word in (value, *value.split()) if len(word) >= _SHORTEST_HIDDEN}
    for word in sorted(words, key=len, reverse=True):
        excerpt = excerpt.replace(word, "[hidden]")
    return excerpt
