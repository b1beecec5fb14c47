"""custody-gateway export | import"""

import asyncio
import contextlib
import os
import shutil
import sys
import tempfile
from collections.abc import AsyncIterator, Iterator
from pathlib import Path
from typing import IO

import click

from gateway.cli.common import STORE_DEADLINE, config_option, dev_option, settings_from, store_url
from gateway.services import open_store
from gateway.settings import Settings
from gateway.store import Link, archive
from gateway.textfile import open_text

_FILE = click.Path(path_type=Path, dir_okay=False, allow_dash=True)


@click.command()
@click.argument("file", type=_FILE, default="-")
@dev_option
@config_option
def export(file: Path, dev: bool, config: Path | None) -> None:
    """Write the whole store to FILE, or to standard output, as JSON Lines. The gateway may be running."""
    settings = settings_from(config, dev)
    if not settings.gateway.redis_url and not (settings.gateway.data_dir / "store.lock").exists():
        raise click.ClickException(
            f"{settings.gateway.data_dir} holds no store; set GATEWAY_DATA_DIR or GATEWAY_REDIS_URL"
        )

    async def write(output: IO[bytes], url: str) -> int:
        lines = 0
        async with _link(settings, url) as link:
            async for line in archive.export_lines(link):
                output.write(line)
                lines += 1
        return lines - 2

    with _reporting_file_errors(file), store_url(settings) as url, _output(file) as output:
        count = asyncio.run(write(output, url))
    click.echo(f"Exported {count:,} records. Endpoint secrets in it open only with the same master key.", err=True)


@click.command("import")
@click.argument("file", type=_FILE, default="-")
@dev_option
@config_option
def import_(file: Path, dev: bool, config: Path | None) -> None:
    """Add the records of an export to the store. What the store has already is kept, so it is safe to repeat."""
    settings = settings_from(config, dev)

    async def restore(lines: Iterator[archive.Line], url: str) -> tuple[int, int]:
        async with _link(settings, url) as link:
            return await archive.import_lines(link, lines)

    with _reporting_file_errors(file), _rereadable(file) as path, open_text(path, "surrogateescape") as text:
        try:
            for _ in archive.read_lines(text):  # All of it is checked before any of it is written.
                pass
        except (archive.DamagedArchive, UnicodeError) as error:
            raise click.ClickException(f"{file}, {error}. Nothing was imported.") from None
        text.seek(0)
        with store_url(settings) as url:
            written, kept = asyncio.run(restore(archive.read_lines(text), url))
    click.echo(f"Imported {written:,} records; {kept:,} were there already.", err=True)


@contextlib.asynccontextmanager
async def _link(settings: Settings, url: str) -> AsyncIterator[Link]:
    link = open_store(settings, url, STORE_DEADLINE).link
    try:
        yield link
    finally:
        await link.close()


@contextlib.contextmanager
def _output(file: Path) -> Iterator[IO[bytes]]:
    """A failed export must not replace a good one."""
    if str(file) == "-":
        yield sys.stdout.buffer
    elif file.exists() and not file.is_file():  # A pipe or a device.
        with file.open("wb") as output:
            yield output
    else:
        with tempfile.TemporaryDirectory(dir=file.parent) as folder, (Path(folder) / "draft").open("wb") as draft:
            os.fchmod(draft.fileno(), 0o600)
            yield draft
            draft.flush()
            os.fsync(draft.fileno())
            Path(draft.name).replace(file)


@contextlib.contextmanager
def _rereadable(file: Path) -> Iterator[Path]:
    if file.is_file() and str(file) != "-":
        yield file
        return
    with tempfile.NamedTemporaryFile() as copy, click.open_file(str(file), "rb") as stream:
        shutil.copyfileobj(stream, copy)
        copy.flush()
        yield Path(copy.name)


@contextlib.contextmanager
def _reporting_file_errors(file: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise click.ClickException(f"{file}: {error.strerror}") from None
