"""custody-gateway approvals list | show | redrive | dismiss"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from gateway.approvals.records import Dispatch, Status
from gateway.cli.client import call_api
from gateway.cli.common import F, config_option, json_option, print_table, printable, url_option
from gateway.cli.times import time_option
from gateway.providers.provider import url_path

STEP = 1000
domain_option = click.option("--domain", help="Ripple's domainId.")
account_option = click.option("--account", help="A named account of the provider, or `default`.")


def _one_or_all(*states: Dispatch) -> Callable[[F], F]:
    options = [
        click.argument("named", nargs=-1, metavar="[PROVIDER SUBJECT]"),
        click.option("--all", "every", is_flag=True, help="All that are refused or unmatched, or that a filter picks."),
        click.option("--provider", help="With --all: only this provider's."),
        click.option(
            "--dispatch", type=click.Choice([*map(str, states)]), help="With --all: only those in this state."
        ),
        time_option("--since", "With --all: created from then on."),
        time_option("--until", "With --all: created up to then."),
        click.option("--dry-run", is_flag=True, help="With --all: only count them."),
        click.option("--yes", is_flag=True, help="Do not ask first."),
        account_option,
        domain_option,
        url_option,
        config_option,
    ]

    def add(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return add


@click.group()
def approvals() -> None:
    """Find and mend approvals on a running gateway, with the key in GATEWAY_API_KEY."""


@approvals.command("list")
@click.option("--provider")
@account_option
@click.option("--status", type=click.Choice([*map(str, Status)]))
@click.option("--dispatch", type=click.Choice([*map(str, Dispatch)]), help="How far the signal to the monitor got.")
@click.option("--search", help="A subject id, an external id or a transaction hash.")
@click.option("--limit", type=click.IntRange(1, 200), default=50)
@click.option("--offset", type=click.IntRange(0), default=0)
@json_option
@url_option
@config_option
def list_(as_json: bool, url: str | None, config: Path | None, limit: int, offset: int, **filters: str | None) -> None:
    """List approvals, newest first."""
    answer = _call("GET", "", _query(filters) | {"page[limit]": limit, "page[offset]": offset}, url, config)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    rows = [
        (_source(a), a["domainId"], a["subjectId"], _status(a), a["dispatch"]["state"], a["updatedAt"], _latest(a))
        for a in answer["data"]
    ]
    if rows:
        print_table([("PROVIDER", "DOMAIN", "SUBJECT", "STATUS", "MONITOR", "UPDATED", "LATEST"), *rows])
    click.echo(f"{len(rows)} of {answer['meta']['total']} approvals")


@approvals.command()
@click.argument("provider")
@click.argument("subject")
@account_option
@domain_option
@json_option
@url_option
@config_option
def show(
    provider: str,
    subject: str,
    account: str | None,
    domain: str | None,
    as_json: bool,
    url: str | None,
    config: Path | None,
) -> None:
    """Show one approval, its signals and its timeline."""
    answer = _call("GET", url_path(provider.lower(), subject), {"domainId": domain, "account": account}, url, config)
    if as_json:
        click.echo(json.dumps(answer, indent=2))
        return
    approval = answer["data"]
    click.echo(printable(f"{_source(approval)} {approval['subjectId']}: {_status(approval)}"))
    click.echo(printable(f"monitor: {approval['dispatch']['state']} {approval['dispatch']['lastError'] or ''}".strip()))
    facts = {"latest": _latest(approval), "replaces": approval["replaces"], "replaced by": approval["replacedBy"]}
    for name, fact in facts.items():
        if fact:
            click.echo(printable(f"{name}: {fact}"))
    signals = [
        (s["revision"], s["decision"], _finality(s), s["state"], s["attempts"], s["callbackId"], s["lastError"])
        for s in approval["signals"]
    ]
    if signals:
        click.echo()
        print_table([("REVISION", "DECISION", "WORD", "MONITOR", "ATTEMPTS", "CALLBACK", "LAST ERROR"), *signals])
    click.echo()
    print_table(
        [
            (e["at"], e["kind"], f"x{e['count']}" * (e["count"] > 1), e["callbackId"] or "", e["detail"] or "")
            for e in approval["timeline"]
        ]
    )


@approvals.command()
@_one_or_all(Dispatch.REFUSED, Dispatch.UNMATCHED)
def redrive(**options: Any) -> None:
    """Signal an approval's decision to the monitor again, or with --all many."""
    if _mend("redrives", "redriven", {}, **options):
        click.echo(f"Queued. `approvals {'list' if options['every'] else 'show'}` tells how it went.")


@approvals.command()
@click.option("--reason", required=True, help="Why. It goes into the timeline and the audit trail.")
@_one_or_all(Dispatch.REFUSED, Dispatch.UNMATCHED, Dispatch.NONE)
def dismiss(reason: str, **options: Any) -> None:
    """Set aside a pending, refused or unmatched approval, or with --all many. `--dispatch none` picks the undecided."""
    if _mend("dismissals", "dismissed", {"reason": reason}, **options):
        click.echo("Dismissed. What is dismissed expires, unless the provider says more.")


def _mend(
    route: str,
    done: str,
    body: dict[str, str],
    *,
    named: tuple[str, ...],
    every: bool,
    dry_run: bool,
    yes: bool,
    domain: str | None,
    account: str | None,
    url: str | None,
    config: Path | None,
    **filters: str | None,
) -> bool:
    """Whether it changed anything."""
    if not every:
        if len(named) != 2 or dry_run or any(filters.values()):
            raise click.UsageError("give PROVIDER and SUBJECT, or else --all with any filters")
        path = url_path(named[0].lower(), named[1], route)
        _call("POST", path, {"domainId": domain, "account": account}, url, config, body or None)
        return True
    if named or domain:
        raise click.UsageError("--all takes no PROVIDER, SUBJECT or --domain; narrow it with --provider")
    query = _query(filters | {"account": account})
    step = _call("POST", f"/{route}", query, url, config, body | {"dryRun": True})["data"]
    click.echo(f"{_count(total := step['matched'])} {'would' if dry_run else 'will'} be {done}.")
    if dry_run or not total:
        return False
    if not yes and sys.stdin.isatty():
        click.confirm("Go on?", abort=True)
    changed = skipped = 0
    while step["cursor"]:
        step = _call("POST", f"/{route}", query, url, config, body | {"cursor": step["cursor"], "limit": STEP})["data"]
        changed, skipped = changed + step["changed"], skipped + step["skipped"]
        click.echo(f"{changed:,} of {total:,}", err=True)
    click.echo(f"{_count(changed)} {done}." + (f" {skipped:,} were left, since they had moved on." if skipped else ""))
    return changed > 0


def _query(filters: dict[str, str | None]) -> dict[str, Any]:
    return {f"filter[{name.replace('dispatch', 'dispatchState')}]": value for name, value in filters.items()}


def _count(number: int) -> str:
    return f"{number:,} approval{'' if number == 1 else 's'}"


def _source(approval: dict[str, Any]) -> str:
    return "/".join(filter(None, (approval["provider"], approval["account"])))


def _status(approval: dict[str, Any]) -> str:
    return str(approval["status"]) + (" (reversed)" if approval["reversal"] else "")


def _latest(approval: dict[str, Any]) -> str | None:
    word = approval["latest"]
    return f"{word['decision']}, revision {word['revision']}, {_finality(word)}" if word else None


def _finality(word: dict[str, Any]) -> str:
    return "final" if word["final"] else "not final"


def _call(
    method: str, path: str, query: dict[str, Any], url: str | None, config: Path | None, body: object = None
) -> Any:
    return call_api(method, "/approvals" + path, query, url, config, body=body)
