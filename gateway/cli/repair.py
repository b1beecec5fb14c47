"""custody-gateway repair"""

from pathlib import Path

import click

from gateway.cli.common import client_settings, config_option, printable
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
        click.echo("The store loads again. Start the gateway, then run `reconcile` for each provider to fill any gap.")
    else:
        click.echo("The store loads, and no damage was found. Nothing was changed.")
