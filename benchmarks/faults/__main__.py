import contextlib
import gc
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import click
import uvloop

from benchmarks.faults.books import Books, Finding, Told
from benchmarks.faults.faults import FAULTS, schedule
from benchmarks.faults.run import FaultRun

EXAMPLES = 3


@click.command(context_settings={"show_default": True})
@click.option("--decisions", default=100_000, type=click.IntRange(1), help="At least this many are sent.")
@click.option("--faults", default=155, type=click.IntRange(1), help=f"The first {len(FAULTS)} are one of each kind.")
@click.option("--seed", default=1)
@click.option("--patience", default=60.0, help="Seconds without improvement after which the books are closed.")
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder in which to keep the logs and the store.")
@click.option("--without-redriver", is_flag=True, help="Must fail: no unsettled signal is sent again.")
@click.option("--without-recheck", is_flag=True, help="Must fail: no quarantined call is released.")
@click.option("--without-reconciling", is_flag=True, help="Must fail: no provider's list is swept.")
def main(decisions: int, faults: int, seed: int, patience: float, keep: Path | None, **flags: bool) -> None:
    """Exits 1 if anything was lost, wrong or forged."""
    started, say = time.monotonic(), partial(click.echo, err=True)
    without = [flag.removeprefix("without_") for flag, given in flags.items() if given]
    signal.signal(signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT))  # So that its processes are ended.
    gc.set_threshold(200_000)  # The books only grow, and walking them would stall the monitor.
    with contextlib.nullcontext(keep) if keep else tempfile.TemporaryDirectory() as folder:
        run = FaultRun(Path(folder).absolute(), decisions, schedule(faults), seed=seed, without=without, say=say)
        wrong = uvloop.run(run.run(patience))
    examples = {
        subject
        for finding in Finding
        for subject in sorted(subject for subject, found in wrong.items() if finding in found)[:EXAMPLES]
    }
    for subject in sorted(examples):
        say(f"\n{subject}: {'. '.join(sorted(wrong[subject]))}.\n{_story(run.books, subject)}")
    click.echo(
        f"\nSeed {seed}{''.join(f', without {part}' for part in without)}: {run.plan.decisions:,} decisions through "
        f"{run.faults_done.total()} faults, in {time.monotonic() - started:.0f} s."
    )
    lives = sum(bool(life.changes) for life in run.plan.lives.values())
    found = Counter(finding for findings in wrong.values() for finding in findings)
    _table("Fault", "Times", {fault.name: run.faults_done[fault.name] for fault in FAULTS})
    _table("Traffic", "Count", {"Life cycles": lives, "Decisions": run.plan.decisions, **run.books.counts})
    _table("Finding", "Life cycles", {finding.value: found[finding] for finding in Finding})
    raise SystemExit(1 if wrong else 0)


def _story(books: Books, subject: str) -> str:
    def brief(told: Told) -> str:
        return f"r{told.revision} {told.decision} {told.status or ''}".strip() + " (final)" * told.final

    lines = {"monitor": [brief(told) for told in books.signals.get(subject, [])]}
    if life := books.lives.get(subject):
        lines["/".join(filter(None, life.account))] = [f"{c.status} {c.reason}".strip() for c in life.changes]
    if shown := books.shown.get(subject):
        lines["API"] = [brief(shown.latest) if shown.latest else "undecided", shown.dispatch]
    for name, stream in books.events.get(subject, {}).items():
        lines[" ".join(name)] = [("retracts " if e.retracts else "") + brief(e.told) for e in sorted(stream)]
    return "\n".join(f"  {name}: {'; '.join(parts)}" for name, parts in lines.items())


def _table(kind: str, unit: str, rows: Mapping[str, int]) -> None:
    click.echo(f"\n| {kind} | {unit} |\n|---|--:|")
    for name, count in rows.items():
        click.echo(f"| {name} | {count:,} |")


main()
