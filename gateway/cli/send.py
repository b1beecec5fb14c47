"""custody-gateway send"""

import time
import uuid
from pathlib import Path
from typing import Any

import click
import httpx

from gateway import testing
from gateway.cli.common import client_settings, config_option, gateway_client, printable, url_option
from gateway.cli.payload_files import read_payloads
from gateway.providers.model import Outcome
from gateway.settings import Settings
from gateway.settings.generated import dev_folder, dev_secret
from gateway.testing.payloads import DECISIONS
from gateway.textfile import read_text

PROVIDERS = ("ripple", "fireblocks", "dfns", "resolvedb", "kulipa")


@click.command()
@click.argument("provider", type=click.Choice(PROVIDERS, case_sensitive=False), metavar="PROVIDER")
@click.argument("source", required=False, type=click.Path(exists=True, path_type=Path), metavar="[FILE|FOLDER|JSONL]")
@url_option
@click.option(
    "--decision", type=click.Choice(DECISIONS, case_sensitive=False), help="Without a file.  [default: approved]"
)
@click.option("--subject", help="Without a file: the intent, transaction or request id.  [default: a new one]")
@click.option("--domain", help="Without a file: Ripple's domainId.  [default: the first of RIPPLE_DOMAIN_IDS]")
@click.option(
    "--key", type=click.Path(path_type=Path), help="A PEM private key, for Fireblocks, Kulipa or Ripple's v1a."
)
@click.option("--key-id", help="That key's id at the key server.")
@config_option
def send(
    provider: str,
    source: Path | None,
    url: str | None,
    decision: str | None,
    subject: str | None,
    domain: str | None,
    key: Path | None,
    key_id: str | None,
    config: Path | None,
) -> None:
    """Replay payloads, signed as PROVIDER signs them, and print each outcome.

    PROVIDER is ripple, fireblocks, dfns, resolvedb or kulipa. Secrets come from the gateway's own settings, or from
    what `serve --dev` made in the data folder. It exits 1 unless every call verified and got 200.
    """
    if source and (decision or subject or domain):
        raise click.UsageError("--decision, --subject and --domain make a payload, so they do not go with a file")
    settings = client_settings(config)
    signer = _signer(provider, settings, read_text(key) if key else None, key_id)
    payloads: list[tuple[str, Any]]
    if source:
        payloads = list(read_payloads(source))
    else:
        subject = subject or ("sig-" if provider == "dfns" else "") + str(uuid.uuid4())
        payloads = [(subject, _payload(provider, settings, subject, decision or "approved", domain))]

    route, all_taken = f"/api/webhooks/{provider}", True
    with gateway_client(url and url.rstrip("/").removesuffix(route), settings) as client:
        for label, payload in payloads:
            body, headers = signer.sign(payload)
            response = client.post(route, content=body, headers=headers)
            outcome = _outcome(response)
            click.echo(f"{response.status_code}  {printable(outcome):<19}  {printable(label)}")
            all_taken &= response.status_code == 200 and outcome in set(Outcome) - {Outcome.BAD_SIGNATURE}
    if not all_taken:
        raise click.ClickException("not every call was taken; the gateway's log says why")


def _signer(provider: str, settings: Settings, pem: str | None, key_id: str | None) -> testing.Signer:
    def needed(value: str | None, how: str) -> str:
        if not value:
            folder = dev_folder(settings)
            raise click.ClickException(f"nothing to sign with: {how}, or run this where `serve --dev` runs ({folder})")
        return value

    try:
        match provider:
            case "ripple" if pem:
                return testing.RippleEd25519Signer(pem)
            case "ripple":
                return testing.RippleSigner(settings.ripple.webhook_secret or dev_secret(settings, "ripple-secret"))
            case "fireblocks":
                pem = needed(pem or dev_secret(settings, "fireblocks-key.pem"), "give --key")
                return testing.FireblocksSigner(pem, kid=key_id)
            case "dfns":
                secret = settings.dfns.webhook_secret or dev_secret(settings, "dfns-secret")
                return testing.DfnsSigner(needed(secret, "set DFNS_WEBHOOK_SECRET"))
            case "resolvedb" if settings.resolvedb.webhook_secret:
                return testing.ResolveDbSigner(settings.resolvedb.webhook_secret)
            case "kulipa" if pem and key_id:
                return testing.KulipaSigner(pem, key_id=key_id)
    except (ValueError, TypeError):
        raise click.ClickException(
            f"--key is not an unencrypted PEM private key of the kind that {provider} uses"
        ) from None
    how = "give --key and --key-id" if provider == "kulipa" else "set RESOLVEDB_WEBHOOK_SECRET"
    raise click.ClickException(f"nothing to sign with: {how}")


def _payload(provider: str, settings: Settings, subject: str, decision: str, domain: str | None) -> dict[str, Any]:
    match provider:
        case "ripple":
            domain = domain or next(iter(settings.ripple.pinned_domains), None)
            return testing.ripple_event(subject, decision, domain_id=domain)
        case "fireblocks":
            event = testing.fireblocks_event(subject, decision)
            return event | {"workspaceId": settings.fireblocks.pinned_workspace or event["workspaceId"]}
        case "dfns":
            return testing.dfns_event(subject, decision)
        case "resolvedb":
            return testing.resolvedb_event(subject, seq=time.time_ns() // 1_000_000)
        case _:
            return testing.kulipa_event(subject)


def _outcome(response: httpx.Response) -> str:
    try:
        return str(response.json()["outcome"])
    except (ValueError, TypeError, KeyError):
        return "(not a gateway's answer)"
