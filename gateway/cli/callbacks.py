"""custody-gateway callbacks"""

import click


@click.group()
def callbacks() -> None:
    """Read what providers sent to a running gateway."""
