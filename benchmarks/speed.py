"""The workloads beside the peers: time a point, error, ratio and compile time."""

import importlib.metadata
import importlib.util
import itertools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxbap as bap
from benchmarks.models import error, reference
from benchmarks.peers import GRADIENT_PEERS, PEERS, Peer
from benchmarks.timing import figure, row, table, timed
from benchmarks.workloads import WORKLOADS, Workload
from jaxbap.inputs import is_per_point

TARGETS = {
    "polytope": 1, "dc3": 10, "dc3-large": 10, "mpc": 2.5, "portfolio": 25, "balls": 10, "birkhoff": 5,
    "correlation": 3, "correlation-large": 3, "dc3 gradient": 4, "portfolio gradient": 20,
}  # fmt: skip
ACCURACY, GRADIENT_ACCURACY = 1e-6, 1e-5
Record = dict[str, Any]


def _worst(X: Any, exact: Any, points: Any) -> float:
    return float(np.max([error(*each) for each in zip(np.asarray(X), exact, points, strict=False)]))


def _installed(peer: Peer) -> bool:
    return importlib.util.find_spec(peer.package) is not None


def _version(peer: Peer) -> str:
    return importlib.metadata.version({"ot": "pot", "pinet": "pinet-hcnn"}.get(peer.package, peer.package))


def _run_peer(peer: Peer, name: str, w: Workload, exact: Any, cotangent: Any = None) -> Record:
    """The peer at its cheapest accurate setting; failing that, at its most accurate."""
    w, extra, accuracy, scales = w.first(peer.points[name]), {}, ACCURACY, w.points
    if cotangent is not None:
        extra, accuracy, scales = {"cotangent": cotangent[: len(w.points)]}, GRADIENT_ACCURACY, cotangent
    tried = []
    for setting in peer.settings(name):
        run = peer.prepare(w, **setting, **extra)
        tried.append((np.nan_to_num(_worst(run()[0], exact, scales), nan=np.inf), setting, run))
        if tried[-1][0] <= accuracy:
            break
    worst, setting, run = min(tried, key=lambda entry: entry[0])
    own_times = []
    timing = timed(lambda: own_times.append(jax.block_until_ready(run())[1]))
    seconds = timing.best if own_times[0] is None else min(own_times)
    return {
        "name": f"{peer.name} {_version(peer)}",
        "setting": ", ".join(f"{key}={value}" for key, value in setting.items()),
        "time": seconds / len(w.points) * 1e6,
        "error": worst,
        "accurate": bool(worst <= accuracy),
    }


def _vmapped(w: Workload) -> Any:
    """`jit(vmap(project))` as a function of the points."""
    axes = jax.tree.map(lambda leaf: 0 if is_per_point(leaf) else None, w.sets, is_leaf=is_per_point)
    sets = jax.tree.map(lambda leaf: leaf.value if is_per_point(leaf) else leaf, w.sets, is_leaf=is_per_point)
    return jax.jit(lambda D: jax.vmap(bap.project, (0, axes))(D, sets))


def measure(name: str, seed: int, peers: bool) -> Record:
    w = WORKLOADS[name](seed)
    checked = 2 if w.points[0].size >= 1000 and name != "birkhoff" else 64
    exact = [reference(d, w.sets_of(i)) for i, d in enumerate(w.points[:checked])]
    D, size = jnp.asarray(w.points), len(w.points)
    cotangent = jnp.asarray(np.random.default_rng(seed).normal(size=D.shape))
    record: Record = {"name": name}
    calls = {
        "float64": (lambda D: bap.project_batch(D, w.sets), D),
        "float32": (lambda D: bap.project_batch(D, w.sets), D.astype(jnp.float32)),
        "jit": (jax.jit(lambda D: bap.project_batch(D, w.sets)), D),
        "vmap": (_vmapped(w), D),
        "gradient": (
            jax.jit(jax.value_and_grad(lambda D: jnp.vdot(cotangent, bap.project_batch(D, w.sets)))),
            D,
        ),
    }
    for label, (fn, points) in calls.items():
        jax.clear_caches()
        result, first, best = timed(lambda fn=fn, points=points: fn(points))
        record[label] = {"time": best / size * 1e6, "first": first}
        if label != "gradient":
            record[label]["error"] = _worst(result, exact, w.points)
    for label, group, arguments in (
        ("peers", PEERS, (exact,)),
        ("gradient peers", GRADIENT_PEERS, (np.asarray(result[1][:checked]), cotangent)),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            chosen = (peer for peer in group if peers and name in peer.points and _installed(peer))
            record[label] = [_run_peer(peer, name, w, *arguments) for peer in chosen]
    return record


def comparisons(records: Sequence[Record]) -> list[tuple[str, float, float, Record]]:
    """For each target: its name, jaxbap's time as called and under `jit`, and the fastest accurate peer."""
    found = []
    for suffix, plain, jitted in (("", "float64", "jit"), (" gradient", "gradient", "gradient")):
        for record in records:
            if rivals := [peer for peer in record[f"{suffix} peers".strip()] if peer["accurate"]]:
                times = record[plain]["time"], record[jitted]["time"]
                found.append((record["name"] + suffix, *times, min(rivals, key=lambda peer: peer["time"])))
    return found


def report(records: Sequence[Record]) -> None:
    table(["workload", "jaxbap µs", "fastest peer", "its µs", "ratio", "ratio under jit", "target"])
    for name, plain, jitted, peer in comparisons(records):
        ratios = (f"{peer['time'] / ours:.1f}" for ours in (plain, jitted))
        target = f"{TARGETS[name]}" + ("" if peer["time"] / plain >= TARGETS[name] else ", missed")
        row(name, figure(plain), peer["name"], figure(peer["time"]), *ratios, target)

    formats = {"time": figure, "error": "{:.0e}".format, "first": "{:.1f}".format}
    columns = [
        ("float64 µs", "float64", "time"),
        ("error", "float64", "error"),
        ("first call s", "float64", "first"),
        ("float32 µs", "float32", "time"),
        ("error", "float32", "error"),
        ("under jit µs", "jit", "time"),
        ("jit(vmap) µs", "vmap", "time"),
        ("with gradient µs", "gradient", "time"),
        ("first call s", "gradient", "first"),
    ]
    table(["workload", *(title for title, _, _ in columns)])
    for record in records:
        row(record["name"], *(formats[field](record[call][field]) for _, call, field in columns))

    table(["workload", "peer", "settings", "µs", "error"])
    for suffix, record in itertools.product(("", " gradient"), records):
        for peer in sorted(record[f"{suffix} peers".strip()], key=lambda peer: peer["time"]):
            verdict = f"{peer['error']:.0e}" + ("" if peer["accurate"] else ", too large")
            row(record["name"] + suffix, peer["name"], peer["setting"], figure(peer["time"]), verdict)


def chart(records: Sequence[Record], path: Path) -> None:
    import matplotlib.pyplot as plt

    found = comparisons(records)[::-1]
    ratios = [peer["time"] / ours for _, ours, _, peer in found]
    _, ax = plt.subplots(figsize=(7.5, 4), layout="constrained")
    bars = ax.barh([name for name, *_ in found], np.array(ratios) - 1, left=1, color="tab:blue")
    for bar, ratio, (*_, peer) in zip(bars, ratios, found, strict=True):
        text = f" {ratio:.1f}× {peer['name'].rsplit(' ', 1)[0]}"
        ax.text(max(ratio, 1), bar.get_center()[1], text, va="center", fontsize=9)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(
        xscale="log",
        xlim=(0.5, 4 * max(ratios)),
        xlabel="times as fast as the fastest peer, at equal accuracy",
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.spines[["top", "right"]].set_visible(False)
    plt.savefig(path, dpi=110)


def main(workloads: Sequence[str], seed: int, peers: bool, output: Path | None) -> None:
    if missing := sorted({peer.name for peer in PEERS if not _installed(peer)}):
        print(f"Not installed, so not measured: {', '.join(missing)}. `make bench` installs them.")
    records = []
    for name in workloads:
        print(f"measuring {name}", flush=True)
        records.append(measure(name, seed, peers))
    report(records)
    if output is not None:
        output.mkdir(exist_ok=True)
        (output / "speed.json").write_text(json.dumps(records, indent=1))
        chart(records, output / "speed.png")
