"""What the workloads would cost on an H100, counted with XLA's GPU compiler. Needs no GPU, and times none."""

import importlib.util
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxbap as bap
from benchmarks.counting import ARITHMETIC, SLOTS, WAITS, Replay, launches
from benchmarks.timing import figure, row, table
from benchmarks.workloads import WORKLOADS, Workload, balls, portfolio

# NVIDIA's figures for the H100 SXM, as XLA names them.
_H100 = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3352 * 10**9,
    "cuda_compute_capability": "{ major: 9 }",
}
_SOLVERS = (
    bap.Dykstra(), bap.ExtendedDykstra(), bap.SHQPDykstra(), bap.SimultaneousDykstra(), bap.TwoLevelDykstra(),
    bap.APG(),
)  # fmt: skip


class Cost(NamedTuple):
    waits: int
    launches: int
    operations: float
    peak_bytes: int


def _compiled(fn: Callable[..., Any], arguments: Any) -> Any:
    device = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} gpu_device_info {{ {device} }}'
    gpu = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[0]
    there = jax.sharding.SingleDeviceSharding(gpu)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=there), arguments)
    return jax.jit(fn).lower(shapes).compile({"xla_gpu_autotune_level": 0})


def _peak(compiled: Any) -> int:
    memory = compiled.memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes


def _call(
    w: Workload, dtype: str, gradient: bool, solver: Any = None
) -> tuple[Callable[..., Any], list[Any]]:
    """A function of the points and of the `PerPoint` values, and those."""
    leaves, tree = jax.tree.flatten(w.sets, lambda node: isinstance(node, bap.PerPoint))
    own = [leaf.value for leaf in leaves if isinstance(leaf, bap.PerPoint)]

    def project(points: Any, own: list[Any]) -> Any:
        values = iter(own)
        sets = tree.unflatten(
            bap.PerPoint(next(values)) if isinstance(a, bap.PerPoint) else a for a in leaves
        )
        return bap.project_batch(points, sets, solver, throw=False)

    def call(arguments: list[Any]) -> Any:
        points, cotangent, *own = arguments
        if not gradient:
            return project(points, own)
        return jax.value_and_grad(lambda points: jnp.vdot(cotangent, project(points, own)))(points)

    cotangent = np.random.default_rng(0).normal(size=w.points.shape)
    return call, [a.astype(dtype) for a in (w.points, cotangent, *own)]


def counted(w: Workload, dtype: str, gradient: bool) -> tuple[np.ndarray, Callable[..., Any], list[Any]]:
    """The counters after a run on the CPU, the program with its loops numbered, and its arguments."""
    call, arguments = _call(w, dtype, gradient)
    with jax.enable_x64(dtype == "float64"):
        program, replay = jax.make_jaxpr(call)(arguments), Replay()
    counts = jax.jit(lambda arguments: replay.run(program, arguments, jnp.zeros(SLOTS))[1])(arguments)
    return np.asarray(counts), lambda arguments: replay.run(program, arguments, None)[0], arguments


def cost(w: Workload, dtype: str, gradient: bool) -> Cost:
    counts, numbered, arguments = counted(w, dtype, gradient)
    compiled = _compiled(numbered, arguments)
    jax.clear_caches()
    return Cost(int(counts[WAITS]), launches(compiled.as_text(), counts), counts[ARITHMETIC], _peak(compiled))


def _cells(c: Cost, points: int) -> tuple[Any, ...]:
    return c.waits, f"{c.launches:,}", figure(c.operations / points / 1e6), figure(c.peak_bytes / 2**20)


def main(names: Sequence[str], seed: int, dtypes: Sequence[str], points: int, whole: bool) -> None:
    """With `whole`, also how the counts grow with the number of sets, and the paper's solvers."""
    if not any(map(importlib.util.find_spec, ("jax_cuda12_plugin", "jax_cuda13_plugin"))):
        raise SystemExit("This needs JAX's CUDA compiler, which `make bench ARGS=gpu` installs.")
    os.environ["_JAXBAP_PATH"] = "accelerator"
    columns = ["waits", "launches", "Mflop a point", "peak MiB"]
    cases = {name: WORKLOADS[name](seed, 1 if name == "correlation-large" else points) for name in names}
    cases |= {"200 balls": balls(seed, points, count=200)} if whole else {}
    for dtype in dtypes:
        table([f"{dtype}, {points:,} points", *columns, *(f"with gradient: {columns[0]}", *columns[1:])])
        for name, w in cases.items():
            row(
                name,
                *(
                    cell
                    for gradient in (False, True)
                    for cell in _cells(cost(w, dtype, gradient), len(w.points))
                ),
            )
    if whole:
        del os.environ["_JAXBAP_PATH"]
        table(["solver, compiled with its gradient on portfolio", "peak MiB"])
        for solver in _SOLVERS:
            with jax.enable_x64(False):
                compiled = _compiled(*_call(portfolio(seed, points), "float32", True, solver))
            row(type(solver).__name__, figure(_peak(compiled) / 2**20))
