"""Timing and printing."""

import subprocess
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any


def best_times(*works: Callable[[], Any], rounds: int = 5) -> list[float]:
    """The best time of each, in seconds. They take turns, so that a busy spell costs them alike."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for i, work in enumerate(works):
            began = perf_counter()
            work()
            best[i] = min(best[i], perf_counter() - began)
    return best


def show(
    what: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
) -> None:
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    figure = f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    print(f"  {what:<68}{figure:>10} {unit:<12}{target}".rstrip(), flush=True)


def faster(what: str, ours: float, theirs: float, at_least: float | None = None) -> None:
    """A ratio of two times, where more is better."""
    show(what, theirs / ours, "x faster", at_least=at_least)


def the_time(what: str, ours: float, theirs: float, at_most: float | None = None) -> None:
    """A ratio of two times, where less is better."""
    show(what, ours / theirs, "x the time", at_most=at_most)


def peak_megabytes(*command: str) -> float:
    """The peak resident memory of a streamflow command, in a process of its own. Linux only."""
    program = (
        "import sys, streamflow.cli as c; assert not c.status(sys.argv[1:]); print(open('/proc/self/status').read())"
    )
    printed = subprocess.run([sys.executable, "-c", program, *command], check=True, capture_output=True, text=True)
    return int(printed.stdout.partition("VmHWM:")[2].split()[0]) / 1024
