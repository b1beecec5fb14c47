"""custody-gateway endpoints list | recover | purge"""

import json
import time
from pathlib import Path
from typing import Any

import click

from gateway.cli.client import call_api
from gateway.cli.common import config_option, json_option, print_table, url_option
from gateway.cli.times import time_option
from gateway.providers.provider import url_path

PROGRESS_SECONDS = 0.5


@click.group()
def endpoints() -> None:
    """Find and mend subscribers' endpoints on a running gateway, with the key in GATEWAY_API_KEY."""


@endpoints.command("list")
@click.option("--limit", type=click.IntRange(1, 200), default=200)
@click.option("--offset", type=click.IntRange(0), default=0)
@json_option
@url_option
@config_option
def list_(limit: int, offset: int, as_json: bool, url: str | None, config: Path | None) -> None:
    """List endpoints, newest first."""
    answer = call_api("GET", "/webhooks", {"page[limit]": limit, "page[offset]": offset}, url, config)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    rows = [
        (row["id"], row["displayName"] or None, row["url"], row["disabledReason"] or "enabled")
        for row in answer["data"]
    ]
    if rows:
        print_table([("ID", "NAME", "URL", "STATE"), *rows])
    click.echo(f"{len(rows)} of {answer['meta']['total']} endpoints")


@endpoints.command()
@click.argument("endpoint_id", metavar="ID")
@time_option("--since", "Events from then on.", required=True)
@click.option("--yes", is_flag=True, help="Do not ask first.")
@url_option
@config_option
def recover(endpoint_id: str, since: str, yes: bool, url: str | None, config: Path | None) -> None:
    """Send an endpoint what failed for good, or was missed while it was disabled."""
    path = "/webhooks" + url_path(endpoint_id.strip(), "recoveries")
    count = call_api("POST", path, {}, url, config, body={"since": since, "dryRun": True})["data"]
    if not count["eventsEnqueued"]:
        click.echo("There is nothing to recover.")
        return
    click.echo(f"{'' if count['finished'] else 'At most '}{_events(count)} will be sent.")
    if not yes:
        click.confirm("Go on?", abort=True)

    recovery = call_api("POST", path, {}, url, config, body={"since": since})["data"]
    with click.progressbar(length=recovery["eventsInRange"], label="Recovering") as bar:
        while not recovery["finished"]:
            bar.update(recovery["eventsExamined"] - bar.pos)
            time.sleep(PROGRESS_SECONDS)
            _check_enabled(endpoint_id, url, config)
            recovery = call_api("GET", path + url_path(recovery["recoveryId"]), {}, url, config)["data"]
        bar.update(recovery["eventsInRange"] - bar.pos)
    click.echo(f"Queued {_events(recovery)}.")


@endpoints.command()
@click.argument("endpoint_id", metavar="ID")
@url_option
@config_option
def purge(endpoint_id: str, url: str | None, config: Path | None) -> None:
    """Remove a disabled endpoint for good, with its history and whatever it is still owed."""
    call_api("DELETE", "/webhooks" + url_path(endpoint_id.strip()), {"purge": "true"}, url, config)
    click.echo("Purged.")


def _check_enabled(endpoint_id: str, url: str | None, config: Path | None) -> None:
    if call_api("GET", "/webhooks" + url_path(endpoint_id.strip()), {}, url, config)["data"]["disabled"]:
        raise click.ClickException("the endpoint has been disabled; the recovery goes on when it is resumed")


def _events(recovery: dict[str, Any]) -> str:
    return f"{recovery['eventsEnqueued']:,} event{'' if recovery['eventsEnqueued'] == 1 else 's'}"
