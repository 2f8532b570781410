"""Timing, and printing tables."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

Record = dict[str, Any]  # figures, as they go into JSON


class Timing(NamedTuple):
    result: Any
    first: float  # seconds of the first call, compilation included
    best: float  # of the later calls
    cores: float  # busy during those: the process's CPU time over the wall time


def timed(fn: Callable[[], Any], seconds: float = 1.0) -> Timing:
    """Call `fn` once, then again until `seconds` have passed."""

    def once() -> tuple[Any, float]:
        start = time.perf_counter()
        return jax.block_until_ready(fn()), time.perf_counter() - start

    result, first = once()
    cpu, times = time.process_time(), [once()[1]]
    while sum(times) < seconds:
        times.append(once()[1])
    return Timing(result, first, min(times), (time.process_time() - cpu) / sum(times))


def figure(value: float) -> str:
    """Three significant digits."""
    return f"{float(f'{value:.3g}'):,g}" if value < 1000 else f"{float(f'{value:.3g}'):,.0f}"


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(header: Sequence[str]) -> None:
    """Start a Markdown table."""
    print()
    for cells in (header, ["---"] * len(header)):
        row(*cells)
