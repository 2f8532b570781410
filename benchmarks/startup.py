"""First calls, which trace and compile, beside qpax's. Each row has a process of its own."""

import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import numpy as np

import jaxbap as bap
from benchmarks.timing import figure, row, table, timed
from benchmarks.workloads import balls, portfolio

Call = Callable[[], Any]
_POINT = np.random.default_rng(0).normal(size=5)


def _qpax() -> Call:
    import qpax

    solve, identity = jax.jit(qpax.solve_qp), np.eye(5)
    data = (
        identity,
        -_POINT,
        np.ones((1, 5)),
        np.ones(1),
        np.vstack([identity, -identity]),
        np.repeat([0.5, 0], 5),
    )
    return lambda: solve(*data)


def _small() -> Call:
    sets = [bap.Box(0, 0.5), bap.Hyperplane(np.ones(5), 1)]
    return lambda: bap.project(_POINT, sets)


def _portfolio(dropped: int) -> Call:
    w = portfolio()
    if dropped:
        bap.project_batch(w.points, w.sets)
    return lambda: bap.project_batch(w.points[dropped:], w.sets)


def _balls(count: int) -> Call:
    w = balls(points=1, count=count)
    return lambda: bap.project(w.points[0], w.sets)


def _friction(count: int) -> Call:
    cone = bap.Preimage(np.diag([1, 1, 0.6]), bap.SecondOrderCone())
    sets = [bap.Each(cone), bap.Affine(np.tile(np.eye(3), count), count * np.array([0.1, -0.05, 0.9]))]
    forces = np.random.default_rng(0).normal(size=(count, 3))
    return lambda: bap.project(forces, sets)


CASES = {
    "qpax under jit, a box and a hyperplane in 5 variables": (_qpax,),
    "jaxbap, the same": (_small,),
    "portfolio": (_portfolio, 0),
    "portfolio, then three points fewer": (_portfolio, 3),
    "10 balls": (_balls, 10),
    "1,000 balls": (_balls, 1000),
    "10 friction cones and a force balance": (_friction, 10),
    "1,000 friction cones and a force balance": (_friction, 1000),
}


def _measured(make: Callable[..., Call], *arguments: Any) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    jax.jit(lambda x: x + 1)(1.0)  # starts the compiler
    timing = timed(make(*arguments), 0.2)
    return timing.first, timing.best


def main() -> None:
    table(["call", "the first, s", "a later one, ms"])
    for name, case in CASES.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            first, later = pool.submit(_measured, *case).result()
        row(name, f"{first:.2f}", figure(1e3 * later))
