"""custody-gateway repair"""

import asyncio
from pathlib import Path

import click

from gateway.cli.audit import record_command
from gateway.cli.common import STORE_DEADLINE, client_settings, config_option, printable, store_url
from gateway.settings import Settings
from gateway.startup import open_store
from gateway.store import repair as repairing


@click.command()
@config_option
def repair(config: Path | None) -> None:
    """Mend the embedded store's damaged files. It keeps a copy, and says what is lost.

    Stop the gateway first. Only the writes that the damage touches are dropped.
    """
    settings, mended = client_settings(config), False
    if settings.gateway.redis_url:
        raise click.ClickException("GATEWAY_REDIS_URL names an outside store; repair it with its own tools")
    for line in repairing.repair(settings.gateway.data_dir):
        mended = True
        click.echo(printable(line))
    if mended:
        with store_url(settings) as url:
            asyncio.run(_record(settings, url))
        click.echo("The store loads again. Start the gateway, then run `reconcile` for each provider to fill any gap.")
    else:
        click.echo("The store loads, and no damage was found. Nothing was changed.")


async def _record(settings: Settings, url: str) -> None:
    store = open_store(settings, url, STORE_DEADLINE, allow_old=True)
    try:
        await record_command(store, "repair")
    finally:
        await store.link.close()
