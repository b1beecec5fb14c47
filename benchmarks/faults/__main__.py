import asyncio
import tempfile
import time
from pathlib import Path

import click

from benchmarks.faults.books import MUST_BE_ZERO
from benchmarks.faults.run import FaultRun


@click.command(context_settings={"show_default": True})
@click.option("--approvals", default=20_000)
@click.option("--faults", default=36)
@click.option("--rate", default=300.0, help="First attempts a second.")
@click.option("--seed", default=1)
@click.option("--without-redriver", is_flag=True, help="Shows that the checker can fail.")
def main(approvals: int, faults: int, rate: float, seed: int, without_redriver: bool) -> None:
    """Exits 1 if anything was lost, wrong or forged."""
    started = time.monotonic()
    with tempfile.TemporaryDirectory() as folder:
        run = FaultRun(Path(folder), approvals, faults, rate, seed, redriver=not without_redriver)
        found = asyncio.run(run.run())
    decisions = sum(len(truth.decisions) for truth in run.books.truths.values())
    click.echo(
        f"{decisions:,} decisions, {run.faults_done.total()} faults, seed {seed}, {time.monotonic() - started:.0f} s"
    )
    for name, count in (*run.faults_done.items(), *run.books.senders.items(), *found.items()):
        click.echo(f"{count:>8,}  {name}")
    raise SystemExit(1 if any(found[name] for name in MUST_BE_ZERO) else 0)


main()
