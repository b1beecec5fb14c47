"""Prints each figure as it comes, and remembers the targets that were missed."""

import statistics
from collections.abc import Sequence

import click

missed: list[str] = []


def figure(
    name: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
) -> None:
    line = f"{name:<72}{value:>10,.{0 if value >= 100 else 2}f} {unit:<4}"
    if at_least is not None or at_most is not None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        line += f" {'met   ' if met else 'MISSED'} " + (
            f"(at least {at_least:g})" if at_most is None else f"(at most {at_most:g})"
        )
        if not met:
            missed.append(name)
    click.echo(line.rstrip())


def median_rate(name: str, rates: Sequence[float]) -> float:
    median = statistics.median(rates)
    figure(name, median, f"/s   {min(rates):,.0f} to {max(rates):,.0f}")
    return median
