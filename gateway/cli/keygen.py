"""custody-gateway keygen"""

import secrets

import click

from gateway.settings.generated import new_master_key


@click.command()
def keygen() -> None:
    """Print new keys for production, as lines for an environment file."""
    click.echo(f"GATEWAY_API_KEY={secrets.token_urlsafe(32)}")
    click.echo(f"GATEWAY_MASTER_KEY={new_master_key()}")
    click.echo(f"MONITOR_SECRET=whsec_{new_master_key()}")
