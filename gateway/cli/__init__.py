"""The `custody-gateway` command."""

from typing import Any

import click

from gateway.cli import (
    approvals,
    archive,
    callbacks,
    demo,
    doctor,
    endpoints,
    keygen,
    proofs,
    reconcile,
    recover,
    rekey,
    repair,
    send,
    serve,
    upgrade,
)
from gateway.settings import SettingsError
from gateway.store import StoreUnavailable
from gateway.store.embedded import EmbeddedStoreError
from gateway.textfile import UnreadableFile


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (SettingsError, EmbeddedStoreError, UnreadableFile) as error:
            raise click.ClickException(str(error)) from None
        except UnicodeEncodeError as error:
            character = ascii(error.object[error.start])
            raise click.ClickException(f"an argument or setting holds {character}, which cannot be sent") from None
        except StoreUnavailable as error:
            raise click.ClickException(f"the store cannot be used: {error}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(package_name="custody-gateway")
def main() -> None:
    """Turns custody providers' callbacks into durable, verified decisions."""


for _command in (
    serve.serve,
    demo.demo,
    send.send,
    doctor.doctor,
    approvals.approvals,
    callbacks.callbacks,
    endpoints.endpoints,
    reconcile.reconcile,
    recover.recover,
    archive.export,
    archive.import_,
    upgrade.upgrade,
    repair.repair,
    rekey.rekey,
    keygen.keygen,
    proofs.verify_proof,
):
    main.add_command(_command)
