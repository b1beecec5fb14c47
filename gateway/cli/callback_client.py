"""Reads a running gateway's callbacks through its API."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

from gateway.cli.client import api_error, api_key, call_api, gateway_client
from gateway.cli.common import client_settings
from gateway.providers.provider import url_path
from gateway.store.audit import COMMAND_AGENT

PAGE = 200
Row = dict[str, Any]


def query_of(filters: Mapping[str, str | None]) -> dict[str, Any]:
    return {f"filter[{'subjectId' if name == 'subject' else name}]": value for name, value in filters.items()}


def oldest_first(filters: Mapping[str, str | None], url: str | None, config: Path | None) -> list[Row]:
    """All that the filters pick. It pages by time, since calls come and go meanwhile and would shift an offset."""
    rows: dict[str, Row] = {}
    until, offset = filters.get("until"), 0
    while True:
        query = query_of({**filters, "until": until}) | {"page[limit]": PAGE, "page[offset]": offset}
        answer = call_api("GET", "/callbacks", query, url, config)
        page = answer["data"]
        rows |= {row["id"]: row for row in page}
        if not page or not answer["links"]["next"]:
            return [rows[callback_id] for callback_id in sorted(rows)]
        offset = offset + len(page) if page[-1]["receivedAt"] == until else 0
        until = page[-1]["receivedAt"]


@contextlib.contextmanager
def body_reader(url: str | None, config: Path | None) -> Iterator[Callable[[str], bytes | None]]:
    """A function that gives a callback's body, or None if that is not kept."""
    settings = client_settings(config)
    headers = {"x-api-key": api_key(settings, "payloads"), "user-agent": COMMAND_AGENT}
    with gateway_client(url, settings, admin=True) as client:

        def read(callback_id: str) -> bytes | None:
            response = client.get("/api/v2/callbacks" + url_path(callback_id, "body"), headers=headers)
            if response.status_code in (200, 404):
                return response.content if response.is_success else None
            raise api_error(response)

        yield read
