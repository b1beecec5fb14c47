"""The options that commands share, and the settings that those name."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import click

from gateway.settings import Settings, load_settings
from gateway.settings.envfile import missing_from, read_env_file
from gateway.settings.generated import with_dev_secrets

F = TypeVar("F", bound=Callable[..., Any])

MAX_PAGE = 200

account_option = click.option("--account", metavar="NAME", help="A named account of the provider, or `default`.")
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


def page_options(limit: int) -> Callable[[F], F]:
    limit_option = click.option("--limit", type=click.IntRange(1, MAX_PAGE), default=limit)
    offset_option = click.option("--offset", type=click.IntRange(0), default=0)
    return lambda command: limit_option(offset_option(command))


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
