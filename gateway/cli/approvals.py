"""custody-gateway approvals list | show | redrive"""

import json
from pathlib import Path
from typing import Any

import click

from gateway.approvals.records import Dispatch, Status
from gateway.cli.common import call_api, config_option, print_table, printable, url_option
from gateway.providers.provider import url_path

json_option = click.option("--json", "as_json", is_flag=True, help="Print the API's answer.")
domain_option = click.option("--domain", help="Ripple's domainId.")


@click.group()
def approvals() -> None:
    """Find and mend approvals on a running gateway, with the key in GATEWAY_API_KEY."""


@approvals.command("list")
@click.option("--provider")
@click.option("--status", type=click.Choice([*map(str, Status)]))
@click.option("--dispatch", type=click.Choice([*map(str, Dispatch)]), help="How far the signal to the monitor got.")
@click.option("--search", help="A subject id or an external id.")
@click.option("--limit", type=click.IntRange(1, 200), default=50)
@click.option("--offset", type=click.IntRange(0), default=0)
@json_option
@url_option
@config_option
def list_(as_json: bool, url: str | None, config: Path | None, limit: int, offset: int, **filters: str | None) -> None:
    """List approvals, newest first."""
    filters["dispatchState"] = filters.pop("dispatch")
    query = {f"filter[{name}]": value for name, value in filters.items()} | {
        "page[limit]": limit,
        "page[offset]": offset,
    }
    answer = _call("GET", "", query, url, config)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    rows = [
        (row["provider"], row["domainId"], row["subjectId"], _status(row), row["dispatch"]["state"], row["updatedAt"])
        for row in answer["data"]
    ]
    if rows:
        print_table([("PROVIDER", "DOMAIN", "SUBJECT", "STATUS", "MONITOR", "UPDATED"), *rows])
    click.echo(f"{len(rows)} of {answer['meta']['total']} approvals")


@approvals.command()
@click.argument("provider")
@click.argument("subject")
@domain_option
@json_option
@url_option
@config_option
def show(provider: str, subject: str, domain: str | None, as_json: bool, url: str | None, config: Path | None) -> None:
    """Show one approval and its timeline."""
    answer = _call("GET", url_path(provider.lower(), subject), {"domainId": domain}, url, config)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    approval = answer["data"]
    click.echo(printable(f"{approval['provider']} {approval['subjectId']}: {_status(approval)}"))
    click.echo(printable(f"monitor: {approval['dispatch']['state']} {approval['dispatch']['lastError'] or ''}".strip()))
    print_table(
        [(e["at"], e["kind"], f"x{e['count']}" * (e["count"] > 1), e["detail"] or "") for e in approval["timeline"]]
    )


@approvals.command()
@click.argument("provider")
@click.argument("subject")
@domain_option
@url_option
@config_option
def redrive(provider: str, subject: str, domain: str | None, url: str | None, config: Path | None) -> None:
    """Signal an approval's decision to the monitor again."""
    _call("POST", url_path(provider.lower(), subject, "redrives"), {"domainId": domain}, url, config)
    click.echo("Queued. `approvals show` tells how it went.")


def _status(approval: dict[str, Any]) -> str:
    return str(approval["status"]) + (" (reversed)" if approval["reversal"] else "")


def _call(method: str, path: str, query: dict[str, Any], url: str | None, config: Path | None) -> Any:
    return call_api(method, "/approvals" + path, query, url, config)
