"""What the commands share: options, settings, the store, and output."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import httpx

from gateway.logs import configure_logging
from gateway.settings import Settings, load_settings
from gateway.settings.generated import with_dev_secrets
from gateway.store.embedded import EmbeddedStore, FolderInUse

# A command may wait for the store far longer than a callback may.
STORE_DEADLINE = 30.0

config_option = click.option("--config", type=click.Path(path_type=Path), metavar="FILE", help="A TOML settings file.")
dev_option = click.option("--dev", is_flag=True, help="Development mode, with missing secrets made in the data folder.")
url_option = click.option("--url", help="The gateway's address.  [default: from the settings, http://127.0.0.1:8080]")


def settings_from(config: Path | None, dev: bool, **flags: object) -> Settings:
    settings = load_settings(os.environ, config, flags | ({"env": "development"} if dev else {}))
    return with_dev_secrets(settings) if dev else settings


def client_settings(config: Path | None) -> Settings:
    """For a command that only calls a gateway, and so need not pass production's checks itself."""
    return load_settings(os.environ, config, {"env": "development"})


@contextlib.contextmanager
def store_url(settings: Settings) -> Iterator[str]:
    """The outside store, a running gateway's embedded one, or the embedded one started for as long as this takes."""
    configure_logging(development=True, level="warning")
    with contextlib.ExitStack() as stack:
        embedded = EmbeddedStore(settings.gateway.data_dir)
        try:
            url = settings.gateway.redis_url or stack.enter_context(embedded.running())
        except FolderInUse:
            url = embedded.url
        yield url


@contextlib.contextmanager
def gateway_client(url: str | None, settings: Settings) -> Iterator[httpx.Client]:
    url = url or f"http://127.0.0.1:{settings.gateway.port}"
    try:
        with httpx.Client(base_url=url if "://" in url else f"http://{url}", timeout=70, trust_env=False) as client:
            if not 0 <= (client.base_url.port or 0) <= 65_535:  # httpx would dial it modulo 65,536.
                raise click.BadParameter("the port is not between 1 and 65535", param_hint="--url")
            yield client
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise click.ClickException(f"no gateway answered at {url} ({error}); start one, or give --url") from None


def printable(text: object) -> str:
    """Outside text must not move the cursor or change colours."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable("-" if cell is None else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
