"""What the commands share: options, settings, the store, and output."""

import contextlib
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from gateway.logs import configure_logging
from gateway.settings import Settings, load_settings
from gateway.settings.envfile import missing_from, read_env_file
from gateway.settings.generated import with_dev_secrets
from gateway.store.embedded import EmbeddedStore, FolderInUse

# A command may wait for the store far longer than a callback may.
STORE_DEADLINE = 30.0

F = TypeVar("F", bound=Callable[..., Any])

dev_option = click.option("--dev", is_flag=True, help="Development mode, with missing secrets made in the data folder.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print what the API gives, as JSON.")
url_option = click.option("--url", help="The gateway's address.  [default: from the settings, http://127.0.0.1:8080]")


def config_option(command: F) -> F:
    """Adds `--config`, which the command gets as `config`, and `--env-file`, which it finds in the environment."""
    file = click.Path(path_type=Path)
    env_file = click.option(
        "--env-file",
        type=file,
        metavar="FILE",
        multiple=True,
        is_eager=True,
        expose_value=False,
        callback=_load_env_files,
        help="A file of NAME=value lines. The real environment wins.",
    )
    return click.option("--config", type=file, metavar="FILE", help="A TOML settings file.")(env_file(command))


def _load_env_files(_context: click.Context, _option: click.Parameter, files: Sequence[Path]) -> None:
    # Into the environment itself, since workers, proxies and the trust store read it too. The last file wins.
    for file in reversed(files):
        os.environ.update(missing_from(os.environ, read_env_file(file)))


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
            embedded.wait_for_load()
        yield url


def printable(text: object) -> str:
    """Outside text must not move the cursor or change colours."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))


def print_table(rows: Sequence[Sequence[object]]) -> None:
    cells = [[printable("-" if cell is None else cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
