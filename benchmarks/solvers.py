"""Steps and time of every solver on every workload; warm starts; latency."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

import jaxbap as bap
from benchmarks.matrices import programs
from benchmarks.peers import POLYHEDRAL
from benchmarks.programs import daqp_loop
from benchmarks.timing import figure, row, table, timed
from benchmarks.workloads import workload

PAPER_SOLVERS = {
    "Dykstra()": bap.Dykstra(),
    "ExtendedDykstra()": bap.ExtendedDykstra(),
    "SHQPDykstra()": bap.SHQPDykstra(),
    "SimultaneousDykstra()": bap.SimultaneousDykstra(),
    "TwoLevelDykstra()": bap.TwoLevelDykstra(),
    "APG()": bap.APG(),
}
SOLVERS = {
    "Auto()": bap.Auto(),
    **PAPER_SOLVERS,
    "Momentum(Dykstra())": bap.Momentum(bap.Dykstra()),
    "Anderson(Dykstra())": bap.Anderson(bap.Dykstra()),
    "Anderson(SHQPDykstra())": bap.Anderson(bap.SHQPDykstra()),
}


def compare(
    workloads: Sequence[str], seed: int, n: int | None, points: int = 8, max_steps: int = 5000
) -> None:
    """Median steps to `CONVERGED`, and milliseconds a point."""
    table(["steps, ms a point", *workloads])
    for label, solver in SOLVERS.items():
        cells = []
        for name in workloads:
            large = "large" in name
            w, limit = workload(name, seed, n).first(1 if large else points), 100 if large else max_steps
            solution, _, best, _ = timed(
                lambda w=w, s=solver, k=limit: bap.solve_batch(w.points, w.sets, s, max_steps=k), 0
            )
            steps = np.median(np.where(solution.converged, solution.steps, np.inf))
            cells.append(
                f"{steps:,.0f}, {figure(best / len(w.points) * 1e3)}" if steps < np.inf else f"over {limit:,}"
            )
        row(f"`{label}`", *cells)
        jax.clear_caches()


def latency(workloads: Sequence[str], seed: int, n: int | None) -> None:
    table(["workload", "mean steps, cold", "warm", "one point under jit, µs", "DAQP, µs"])
    for name in workloads:
        w = workload(name, seed, n).first(64)
        noise = np.random.default_rng(seed + 1).normal(size=w.points.shape)
        moved = w.points + 0.01 * np.sqrt(np.mean(w.points**2)) * noise
        solve = jax.jit(lambda D, init, sets=w.sets: bap.solve_batch(D, sets, init=init))
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(solve, w.points, None))
        cold, warm = solve(moved, zeros), solve(moved, solve(w.points, zeros))
        one, point = jax.jit(lambda d, sets=w.sets_of(0): bap.project(d, sets)), jnp.asarray(w.points[0])  # noqa: B008
        ours = timed(lambda one=one, point=point: one(point), 0.3).best
        daqp = daqp_loop(programs(w.first(8)), 1e-6) if name in POLYHEDRAL else None
        theirs = figure(timed(daqp, 0.3).best / 8 * 1e6) if daqp else ""
        row(name, f"{cold.steps.mean():.0f}", f"{warm.steps.mean():.0f}", figure(ours * 1e6), theirs)
