"""Reads back the events that DFNS tried to deliver. They come from its API with our token, so need no signature."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable

from gateway.inbound.provider_api import AskFailed, ProviderApi
from gateway.inbound.sources import Source
from gateway.providers import payload
from gateway.providers.dfns import DfnsApi
from gateway.providers.model import Classified
from gateway.providers.payload import Json, Malformed
from gateway.providers.provider import Request, Verified

MAX_PAGES = 5000
MAX_PAGE_BYTES = 16 << 20
PAGE_DEADLINE = 30.0
TRIES = 5


async def dfns_events(
    source: Source, api: ProviderApi, webhook_id: str, tell: Callable[[str], None], *, failed_only: bool
) -> AsyncIterator[tuple[Classified, bytes]]:
    assert isinstance(api.api, DfnsApi)
    tokens: list[str] = []
    while True:
        request = api.api.events(webhook_id, tokens[-1] if tokens else None, failed_only=failed_only)
        page = await _page(api, request, tell)
        items = page.get("items")
        if not isinstance(items, list):
            raise AskFailed("the answer has no list of items")
        tell(f"page {len(tokens) + 1}: {len(items)} events")
        for item in items:
            body = json.dumps(item, separators=(",", ":")).encode()
            yield source.classify(Verified(body, None)), body
        token = page.get("nextPageToken")
        if not token:
            return
        if token in tokens or len(tokens) >= MAX_PAGES:
            raise AskFailed("the pages repeat, or do not end")
        tokens.append(str(token))
        await asyncio.sleep(60 / api.per_minute)


async def _page(api: ProviderApi, request: Request, tell: Callable[[str], None]) -> Json:
    attempt = 0
    while True:
        attempt += 1
        try:
            return payload.parse_object(
                await api.ask(lambda _: request, deadline=PAGE_DEADLINE, max_bytes=MAX_PAGE_BYTES)
            )
        except Malformed as error:
            raise AskFailed(f"the answer cannot be read: {error}") from None
        except AskFailed as error:
            if attempt == TRIES or (error.status and error.status < 500 and error.status != 429):
                raise
            pause = error.pause or 2.0 ** (attempt - 1)
            tell(f"{error}; trying again in {pause:g} s")
            await asyncio.sleep(pause + 0.01)
