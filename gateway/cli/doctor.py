"""custody-gateway doctor"""

import asyncio
import contextlib
import os
import tempfile
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import click
from yarl import URL

from gateway.cli.common import config_option, dev_option, printable, settings_from, store_url
from gateway.console.overview import gather_overview, troubles
from gateway.http.fetcher import FetchError
from gateway.inbound.provider_api import AskFailed, ProviderApi
from gateway.inbound.sources import Source
from gateway.masterkey import WrongMasterKey
from gateway.providers.payload import Malformed
from gateway.providers.provider import Request
from gateway.services import Services, open_store
from gateway.settings import Settings, SettingsError, warnings_for
from gateway.settings.generated import with_master_key
from gateway.store import StoreUnavailable
from gateway.store.durability import risks
from gateway.store.embedded import EmbeddedStoreError

OK, WARN, FAIL = "ok", "warn", "FAIL"
DEADLINE = 5.0


class Finding(NamedTuple):
    level: str
    part: str
    text: str
    fix: str = ""


@click.command()
@dev_option
@config_option
def doctor(dev: bool, config: Path | None) -> None:
    """Check the settings, the store, the key sets, the monitor and the polling credentials. Exits 1 on a fault."""
    try:
        with contextlib.ExitStack() as stack:
            settings = with_master_key(_leaving_no_trace(settings_from(config, dev), stack), dev=dev)
            levels = asyncio.run(_examine(settings, stack.enter_context(store_url(settings))))
    except (SettingsError, EmbeddedStoreError) as error:
        levels = [_print(Finding(FAIL, "settings" if isinstance(error, SettingsError) else "store", str(error)))]
    click.echo(f"\nFaults: {levels.count(FAIL)}. Warnings: {levels.count(WARN)}.")
    if FAIL in levels:
        raise SystemExit(1)


def _leaving_no_trace(settings: Settings, stack: contextlib.ExitStack) -> Settings:
    """Before the first start, a stand-in folder is used, so that doctor makes no files under the wrong owner."""
    folder = settings.gateway.data_dir.absolute()
    if settings.gateway.redis_url or os.access(folder / "store.lock", os.F_OK):
        return settings
    nearest = next(path for path in (folder, *folder.parents) if os.access(path, os.F_OK))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise SettingsError(f"GATEWAY_DATA_DIR: {nearest} is not a folder that this user can write; name another")
    return replace(
        settings, gateway=replace(settings.gateway, data_dir=Path(stack.enter_context(tempfile.TemporaryDirectory())))
    )


def _print(finding: Finding) -> str:
    level = click.style(f"{finding.level:<4}", fg={OK: "green", WARN: "yellow", FAIL: "red"}[finding.level])
    click.echo(f"{level}  {finding.part:<10}  {printable(finding.text)}")
    if finding.fix:
        click.echo(f"{'':18}fix: {printable(finding.fix)}")
    return finding.level


async def _examine(settings: Settings, url: str) -> list[str]:
    services = Services(settings, open_store(settings, url, DEADLINE))
    checks = [_settings(services), _store(services), _monitor(services)]
    checks += [_source(services, source) for source in services.sources.values()]
    try:
        return [_print(finding) for check in checks async for finding in check]
    finally:
        await services.close()


async def _settings(services: Services) -> AsyncIterator[Finding]:
    settings = services.settings
    yield Finding(OK, "settings", f"they load, for {settings.gateway.env}")
    for warning in warnings_for(settings, os.environ):
        yield Finding(WARN, "settings", warning)
    if not settings.all_api_keys:
        level = WARN if services.signaller.monitor.outside else FAIL
        text = "there is no API key, so the API, the console and /metrics answer 401"
        yield Finding(level, "settings", text, "set GATEWAY_API_KEY; `custody-gateway keygen` makes one")
    if not any(source.provider.configured or source.api for source in services.sources.values()):
        yield Finding(FAIL, "settings", "no provider is configured", "set a webhook secret or a key set")


async def _store(services: Services) -> AsyncIterator[Finding]:
    store = services.store
    try:
        await store.check()
        endpoints = await store.endpoints.all()
    except StoreUnavailable as error:
        yield Finding(
            FAIL, "store", str(error), "check GATEWAY_REDIS_URL, and that the server is up, a primary and not full"
        )
        return
    yield Finding(
        OK, "store", f"the {'outside' if services.settings.gateway.redis_url else 'embedded'} store takes writes"
    )
    for risk in await risks(store.link):
        yield Finding(FAIL if risk.grave else WARN, "store", risk.problem, risk.fix)
    try:
        for endpoint in endpoints:
            services.master.unseal(endpoint.secret, endpoint.id)
    except WrongMasterKey as error:
        yield Finding(FAIL, "store", str(error), "restore that key, or rotate each endpoint's secret")
    # These are of the last minutes, and may have been mended since.
    for trouble in troubles(services, await gather_overview(services)):
        yield Finding(WARN, "recently", trouble.title, trouble.advice)


async def _monitor(services: Services) -> AsyncIterator[Finding]:
    own = services.settings.monitor
    if own.url is None or own.chosen_kind == "builtin":
        yield Finding(OK, "monitor", "builtin: the application asks the gateway")
        return
    url, fix = URL(own.url), "start the monitor, or correct MONITOR_URL"
    try:
        # A connection and nothing more, since any POST would be a made-up decision.
        async with asyncio.timeout(DEADLINE):
            _, writer = await asyncio.open_connection(url.raw_host, url.port, ssl=url.scheme == "https" or None)
        writer.transport.abort()
    except OSError as error:
        cause = str(error) or "it timed out"
        yield Finding(FAIL, "monitor", f"{url.host}:{url.port} cannot be reached: {cause}", fix)
    else:
        yield Finding(OK, "monitor", f"{url.host}:{url.port} takes connections; no signal was sent")


async def _source(services: Services, source: Source) -> AsyncIterator[Finding]:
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
        fix = f"check {source.name.upper()}_JWKS_URL, and that this machine may reach it"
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
        return Finding(FAIL, name, f"polling does not work: {error}", f"check the {name.upper()}_API_ settings")
    return Finding(OK, name, "its API accepts the polling credentials")
