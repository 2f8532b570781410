"""The real problems and the workloads together: as files, as one chart, and as one table to report."""

import json
import os
import platform
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import jaxbap as bap
from benchmarks import real, speed
from benchmarks.models import ACCURACY
from benchmarks.real import compare
from benchmarks.timing import Record, figure, row, table


class Line(NamedTuple):
    """One problem, in float64. It has no ratio if jaxbap did not solve it."""

    name: str
    ms: float  # a point, under `jit`
    peer: str
    under_jit: float | None
    as_called: float | None


def _real_lines(records: Sequence[Record]) -> list[Line]:
    return [
        Line(
            record["name"],
            record["jit"]["ms"],
            f"{compare.peer_label(peer)} ({peer['version']})",
            compare.ratio(record, "jit"),
            compare.ratio(record, "called"),
        )
        for record in records
        if (peer := compare.fastest(record))
    ]


def _workload_lines(records: Sequence[Record]) -> list[Line]:
    lines = []
    for title, called, jitted in speed.contests(records):
        peer = speed.fastest(called)
        ratios = [
            peer["time"] / ours["time"] if ours.get("error", 0) <= ACCURACY else None
            for ours in (jitted, called)
        ]
        as_called = None if called is jitted else ratios[1]  # gradients are timed only under `jit`
        lines.append(Line(title, jitted["time"] / 1e3, compare.peer_label(peer), ratios[0], as_called))
    return lines


_GROUPS = {"real": ("real problems", _real_lines), "speed": ("workloads", _workload_lines)}


def _chart(groups: dict[str, list[Line]], path: Path) -> None:
    import matplotlib.pyplot as plt

    heights = [len(lines) + 1 for lines in groups.values()]
    ratios = [1, *(line.under_jit for lines in groups.values() for line in lines if line.under_jit)]
    picture = plt.figure(figsize=(7.5, 1 + 0.27 * sum(heights)), layout="constrained")
    axes = picture.subplots(len(groups), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    for ax, (title, lines) in zip(axes, groups.items(), strict=True):
        ends = np.array([line.under_jit or 1 for line in lines])
        colours = np.where(ends < 1, "tab:orange", "tab:blue")
        ax.barh([line.name for line in lines], ends - 1, left=1, color=colours)
        for k, (line, end) in enumerate(zip(lines, ends, strict=True)):
            text = f"{float(f'{end:.2g}'):g}× {line.peer}" if line.under_jit else "not solved"
            ax.text(max(end, 1), k, f" {text}", va="center", fontsize=9)
        ax.axvline(1, color="black", linewidth=0.8)
        ax.set_title(title, loc="left", fontsize=10)
        ax.set_ylim(len(lines) - 0.4, -0.6)
        ax.spines[["top", "right"]].set_visible(False)
    low, high = 0.8 * min(ratios), max(ratios)
    axes[-1].set(
        xscale="log",
        xlim=(low, 2 * high * (high / low) ** 0.4),  # leaves room for the labels
        xlabel="times as fast as the fastest peer, under jit and at equal accuracy",
    )
    axes[-1].xaxis.set_major_formatter("{x:g}")
    axes[-1].xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    picture.savefig(path, dpi=110)


def save(folder: Path, command: str, records: Sequence[Record]) -> None:
    """Write real.json or speed.json, and draw speed.png from whichever of the two are in the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{command}.json").write_text(json.dumps(records, indent=1))
    groups = {}
    for name, (title, lines_of) in _GROUPS.items():
        path = folder / f"{name}.json"
        if path.exists() and (lines := lines_of(json.loads(path.read_text()))):
            groups[title] = lines
    if groups:
        _chart(groups, folder / "speed.png")


def report(problems: Sequence[Record], workloads: Sequence[Record]) -> None:
    """One table that stands alone."""
    device = jax.devices()[0]
    runtime = " ".join(device.client.platform_version.split())
    table(["float64", "jaxbap, ms a point under jit", "fastest peer", "ratio under jit", "as called"])
    for fact in (
        f"device: {device.device_kind} ({runtime})",
        f"host: {platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        f"jaxbap {bap.__version__}, jax {jax.__version__}, Python {platform.python_version()}",
    ):
        row(fact, *[""] * 4)
    lines = _real_lines(problems) + _workload_lines(workloads)
    for name, ms, peer, under_jit, as_called in lines:
        ratios = figure(under_jit) if under_jit else "not solved", figure(as_called) if as_called else ""
        row(name, figure(ms), peer, *ratios)
    if counted := [line[-2:] for line in lines if line.name in real.REAL]:
        means = map(compare.geometric_mean, zip(*counted, strict=True))
        row(f"geometric mean of {len(counted)} real problems", "", "", *means)
