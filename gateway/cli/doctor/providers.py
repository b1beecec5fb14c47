"""Checks of each provider's key set and API."""

import time
from collections.abc import AsyncIterator

from gateway.cli.doctor.findings import FAIL, OK, WARN, Finding
from gateway.cli.doctor.network import fix_for
from gateway.http.fetcher import FetchError
from gateway.inbound.provider_api import AskFailed, ProviderApi
from gateway.inbound.sources import Source
from gateway.providers.payload import Malformed
from gateway.providers.provider import Request
from gateway.services import Services


async def check_source(services: Services, source: Source) -> AsyncIterator[Finding]:
    if source.provider.key_set:
        yield await _key_set(services, source, source.provider.key_set)
    elif source.provider.configured:
        yield Finding(OK, source.name, "configured; only a real callback can show that its secret is right")
    if source.api:
        yield await _credentials(source.name, source.api)
    elif source.provider.configured and not source.provider.relayed:
        yield Finding(
            WARN, source.name, "no polling, so a callback that never comes is lost", "set its API credentials"
        )


async def _key_set(services: Services, source: Source, request: Request) -> Finding:
    try:
        answer = await services.fetcher.fetch(request)
        keys = source.provider.read_keys(answer.status, answer.body)
    except (FetchError, Malformed) as error:
        fix = fix_for(error, f"check {source.name.upper()}_JWKS_URL, and that this machine may reach it")
        return Finding(FAIL, source.name, f"its key set cannot be fetched: {error}", fix)
    return Finding(OK, source.name, f"usable keys in its key set: {len(keys)}")


async def _credentials(name: str, api: ProviderApi) -> Finding:
    try:
        await api.ask(lambda token: api.api.probe(token, time.time()))
    except AskFailed as error:
        if error.status in (403, 404):  # It knows who we are, but the probe reads more than a poll does.
            return Finding(
                WARN, name, f"the polling check was inconclusive: {error}", "let this API user read requests"
            )
        fix = fix_for(error, f"check the {name.upper()}_API_ settings")
        return Finding(FAIL, name, f"polling does not work: {error}", fix)
    return Finding(OK, name, "its API accepts the polling credentials")
