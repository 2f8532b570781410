"""The public calls."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from jaxbap.batches.chunks import solve_many
from jaxbap.engine.call import CheckedCall, check_call, stack_init
from jaxbap.engine.one_point import solve_one, trace_one
from jaxbap.engine.programs import Program
from jaxbap.engine.remembered import remembered
from jaxbap.errors import checked
from jaxbap.inputs import Layout, as_array, as_point, count
from jaxbap.problem.stacks import as_sets
from jaxbap.sets.base import ConvexSet
from jaxbap.solution import Solution, Trace, unstack
from jaxbap.solvers.base import Solver
from jaxbap.solvers.greedy import Greedy
from jaxbap.tracing.compiler import runs_at_once
from jaxbap.tracing.devices import with_automatic_axes
from jaxbap.tracing.modes import in_standard_modes
from jaxbap.tracing.platforms import expects_accelerator

Sets = ConvexSet | Sequence[ConvexSet]
Init = Solution | Sequence[Any] | None

MAX_TRACE_BYTES = 4 * 2**30


def _on_one(data: Any, call: CheckedCall, whole: bool) -> Any:
    return with_automatic_axes(solve_one, *data, call, False, whole)


def _solve_one(
    point: Any, sets: Any, solver: Solver | None, init: Init, whole: bool, **options: Any
) -> tuple[Any, CheckedCall]:
    """A loop of calls on the same sets checks them once, unless they hold a function, which may change."""
    point, sets = as_point(point, "point"), as_sets(sets)
    layout, inputs = Layout.of(point), (sets, solver, options)

    def prepared() -> Program:
        return Program(check_call(layout, sets, solver, None, **options), (point, init))

    plain = runs_at_once((point, init, inputs)) and not any(map(callable, jax.tree.leaves(inputs, callable)))
    key = layout, jax.enable_x64.value, expects_accelerator(point)
    program = remembered(sets, key, inputs, prepared) if plain else prepared()
    return program.run(_on_one, (point, stack_init(init, program.call, None)), whole), program.call


_trace_one = eqx.filter_jit(functools.partial(with_automatic_axes, trace_one))


def _single(point: Any, sets: Sets, solver: Solver | None, init: Init) -> tuple[Any, Any, CheckedCall]:
    point = as_point(point, "point")
    call = check_call(Layout.of(point), sets, solver, None)
    return point, stack_init(init, call, None), call


def _batch(
    points: Any,
    sets: Sets,
    solver: Solver | None,
    init: Init,
    chunk_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    **options: Any,
) -> tuple[Any, Any, CheckedCall, int | None, Mesh | None, bool]:
    points = as_point(points, "points")
    if isinstance(points, list) and all(eqx.is_array(row) and row.ndim == 1 for row in points):
        points = as_array(points, "points", real=False)  # a list of vectors is a batch of them
    shapes = [leaf.shape for leaf in jax.tree.leaves(points)]
    if () in shapes or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"points needs one leading axis of points in every array, but the shapes are {shapes}"
        )
    size = shapes[0][0]
    call = check_call(Layout.of(points, batched=True), sets, solver, size, **options)
    chunk_size = None if chunk_size is None else count(chunk_size, "chunk_size")
    return points, stack_init(init, call, size), call, chunk_size, mesh, progress


@in_standard_modes
def solve(
    point: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    metric: Any = None,
) -> Solution:
    """The point of the intersection of `sets` nearest to `point`, with its evidence.

    A failure to converge is a status, never an exception. `x` is differentiable.

    Args:
        point: an array of any shape, or a pytree of arrays, which sets see as one vector.
        sets: a sequence of sets, or one.
        solver: by default `Auto()`.
        rtol, atol: `CONVERGED` means ‖x − x*‖ ≤ atol + rtol·max(‖point‖, ‖x*‖), and that x is within
            atol + rtol·‖x‖ of each set. By default `atol` is 0, and `rtol` is
            1e-6 in float64 and 1e-4 in float32.
        max_steps: by default 20,000 for `Auto`, and 100,000 for others; 1,000,000 for the slowest two,
            plain averaging (`shqp=False`) and `APG(restart=False)`.
        init: a warm start: any solver's `Solution`, or a list of duals with None for a set that is new.
        metric: W in the distance (x − point)ᵀW(x − point): positive weights shaped like the point, or a
            positive definite matrix.

    >>> solution = bap.solve([2.0, 0.0], [bap.Box(0, 0.7), bap.Hyperplane([1, 1], 1)])
    >>> print(solution.converged, solution.x.round(4))
    True [0.7 0.3]
    """
    options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "metric": metric}
    return _solve_one(point, sets, solver, init, True, **options)[0]


@in_standard_modes
def project(
    point: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    metric: Any = None,
    throw: bool = True,
) -> Any:
    """The `x` of `solve`.

    Unless it converged, raises `ProjectionError`; under `jit`, `vmap` or `grad`, a `RuntimeError` or a
    `ValueError` with the same text. With `throw=False`, returns the last iterate.

    >>> bap.project([2.0, 2.0], [bap.Ball(), bap.Halfspace([1, 0], 0.6)]).round(3).tolist()
    [0.6, 0.8]
    """
    sets, options = as_sets(sets), {"rtol": rtol, "atol": atol, "max_steps": max_steps, "metric": metric}
    result, call = _solve_one(point, sets, solver, init, False, **options)
    return checked(result, sets, call.layout.dtype, call.unbanded) if throw else result[0]


@in_standard_modes
def solve_batch(
    points: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    metric: Any = None,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Solution:
    """`solve` over the leading axis of `points`, of `init`, and of each parameter marked `PerPoint`.

    Args:
        chunk_size: the most points whose state is in memory at once, on each device.
        mesh: devices to shard the batch over. Points that are sharded already stay so without it.
        progress: show a bar.
    """
    options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "metric": metric}
    return solve_many(*_batch(points, sets, solver, init, chunk_size, mesh, progress, **options), whole=True)


@in_standard_modes
def project_batch(
    points: Any,
    sets: Sets,
    solver: Solver | None = None,
    *,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    init: Init = None,
    metric: Any = None,
    throw: bool = True,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> Any:
    """The `x` of `solve_batch`. Raises as `project` does if any point fails.

    >>> sets = [bap.NonNegative(), bap.Hyperplane([1, 1], bap.PerPoint([1, 2]))]
    >>> bap.project_batch([[1, 1], [2, 1]], sets).round(4).tolist()
    [[0.5, 0.5], [1.5, 0.5]]
    """
    sets, options = as_sets(sets), {"rtol": rtol, "atol": atol, "max_steps": max_steps, "metric": metric}
    arguments = _batch(points, sets, solver, init, chunk_size, mesh, progress, **options)
    result = solve_many(*arguments, whole=False)
    return checked(result, sets, arguments[2].layout.dtype, arguments[2].unbanded) if throw else result[0]


@in_standard_modes
def trace(point: Any, sets: Sets, solver: Solver | None, *, steps: int, init: Init = None) -> Trace:
    """Take exactly `steps` steps, with no stopping rule, and record each.

    >>> history = bap.trace([1, 1], [bap.Ball(), bap.Box(0, 0.5)], bap.Dykstra(), steps=3)
    >>> history.x.shape, history.dual_objective.shape
    ((3, 2), (3,))
    """
    point, start, call = _single(point, sets, solver, init)
    size = count(steps, "steps", least=0) * (call.layout.size + 2) * np.dtype(call.layout.dtype).itemsize
    if size > MAX_TRACE_BYTES:
        raise ValueError(
            f"A trace of {steps} steps of {call.layout.size} entries takes {size / 2**30:.1f} GiB, "
            f"past the limit of {MAX_TRACE_BYTES // 2**30} GiB. "
            "Ask for fewer steps, or use solve, which keeps no history."
        )
    return _trace_one(point, start, call, int(steps), True)[0]


@in_standard_modes
def greedy_start(point: Any, sets: Sets, *, steps: int) -> list[Any]:
    """Duals for `init`. Each step updates the one set, or row, that lowers the dual most (section 2.1).

    >>> sets = [bap.Ball(), bap.Box(0, 0.5)]
    >>> bool(bap.solve([1, 1], sets, init=bap.greedy_start([1, 1], sets, steps=2)).converged)
    True
    """
    point, _, call = _single(point, sets, Greedy(), None)
    duals = _trace_one(point, None, call, count(steps, "steps", least=0), False)[1]
    return unstack(duals, tuple(stack.indices for stack in call.stacks), 0)[: call.sets]
