"""Check a call's arguments, and do once what all its points share."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbap.engine.remembered import remembered
from jaxbap.engine.sparsity import Sparsity, with_band
from jaxbap.inputs import Layout, as_point, count, has_per_point, is_per_point, is_traced
from jaxbap.linalg.band import Band
from jaxbap.methods.method import Structure
from jaxbap.methods.table import prepare
from jaxbap.numerics import constant, precise, replaced, tree_map
from jaxbap.problem.geometry import Geometry, measure
from jaxbap.problem.metric import as_metric
from jaxbap.problem.stacks import Stack, as_sets, describe, gather, matrices_of, stack_arrays
from jaxbap.problem.tolerance import Tolerance
from jaxbap.sets.base import ConvexSet
from jaxbap.solution import Solution
from jaxbap.solvers.auto import Auto
from jaxbap.solvers.base import Solver, check_solver
from jaxbap.tracing.compiler import OPTIONS
from jaxbap.tracing.devices import at_once, with_automatic_axes


class CheckedCall(eqx.Module):
    """All that a solve needs but the point and the warm start."""

    stacks: tuple[Stack, ...]
    solver: Solver
    metric: Any
    tolerance: Tolerance
    factors: tuple[Geometry, Any] | None  # None if the matrices differ from point to point
    band: Band | None  # if the sets are a polyhedron with sparse rows, and the solver is Auto
    layout: Layout = eqx.field(static=True)
    sets: int = eqx.field(static=True)
    max_steps: Any  # None, or as an array −1, for the solver's default
    unbanded: bool = eqx.field(static=True)  # see `Sparsity`
    patient: bool = eqx.field(static=True, default=True)  # whether a point may have more than one pass


@precise
def _factorise(
    stacks: tuple[Stack, ...], metric: Any, solver: Solver, band: Band | None, layout: Layout, shared: bool
) -> tuple[Geometry, Any]:
    """The geometry, and the solver's own work on it. `shared` says that it will serve a whole batch."""

    def work(stacks: tuple[Stack, ...], metric: Any) -> tuple[Geometry, Any]:
        keep_sparse, rounding = band is not None and band.essential, float(np.finfo(layout.dtype).eps)
        geometry = measure(stacks, metric, layout, keep_sparse, rounding)
        return geometry, prepare(
            solver, Structure(constant(geometry.blocks), band, shared, False, layout.dtype)
        )

    return with_automatic_axes(work, *layout.cast((stacks, metric)))


factorise = eqx.filter_jit(_factorise)
_factorise_at_once = eqx.filter_jit(_factorise, compiler_options=OPTIONS)  # type: ignore[call-overload]


def _shared_factors(call: CheckedCall, sets: tuple[ConvexSet, ...]) -> Any:
    """The factors. Those of known matrices are computed now, even under `jit`, and only once."""
    matrices = matrices_of(call.stacks), call.metric
    if has_per_point(matrices):
        return None
    known = not is_traced(matrices)

    def stand_in(leaf: Any) -> Any:
        """Factors read only the matrices, so zeros can stand in for the other parameters."""
        if is_per_point(leaf):
            return np.zeros(leaf.value.shape[1:], leaf.value.dtype)
        return np.zeros(leaf.shape, leaf.dtype) if known and is_traced(leaf) else leaf

    def compute() -> Any:
        stacks, solver = tree_map(stand_in, (call.stacks, call.solver), is_leaf=is_per_point)
        arguments = stacks, call.metric, solver, call.band, call.layout, True
        return at_once(_factorise_at_once, *arguments) if known else factorise(*arguments)

    key = call.layout, jax.tree.structure(call.solver), jax.enable_x64.value
    return remembered(sets, key, matrices, compute) if known else compute()


def check_call(
    layout: Layout,
    sets: Any,
    solver: Any,
    points: int | None,
    rtol: Any = None,
    atol: Any = None,
    max_steps: Any = None,
    metric: Any = None,
) -> CheckedCall:
    """`points` is the size of the batch, or None for a single point."""
    solver = Auto() if solver is None else check_solver(solver, "solver")
    sets, metric = as_sets(sets), as_metric(metric, layout)
    if not layout.size:
        raise ValueError(f"the point has no entries: its shape is {layout.shape}")
    if layout.is_complex and any(dtype.kind != "c" for dtype in layout.dtypes):
        raise TypeError(
            "the point has both real and complex arrays, but must have one kind: convert the real ones"
        )
    for name, owner in (*((describe(*entry), entry[1]) for entry in enumerate(sets)), ("metric", metric)):
        for leaf in filter(is_per_point, jax.tree.leaves(owner, is_per_point)):
            if points is None:
                raise ValueError(f"{name} has a PerPoint value, which needs solve_batch or project_batch")
            if leaf.value.shape[0] != points:
                raise ValueError(
                    f"{name} has a PerPoint value of shape {leaf.value.shape} for {points} points"
                )
    stacks = gather(sets, layout, in_order=not isinstance(solver, Auto))
    stacks, band, unbanded = (
        with_band(stacks, metric, layout) if isinstance(solver, Auto) else Sparsity(stacks)
    )
    tolerance = Tolerance.of(rtol, atol, layout.dtype)
    max_steps = None if max_steps is None else min(count(max_steps, "max_steps", least=0), 2_000_000_000)
    call = CheckedCall(stacks, solver, metric, tolerance, None, band, layout, len(sets), max_steps, unbanded)
    return replaced(call, factors=_shared_factors(call, sets))


def stack_init(init: Any, call: CheckedCall, points: int | None) -> tuple[Any, ...] | None:
    """The user's `init` stacked as the sets are, behind the batch's axis if there is one."""
    if init is None:
        return None
    if isinstance(init, Solution):
        if init.status.shape != (() if points is None else (points,)):
            given = f"a batch of shape {init.status.shape}" if init.status.shape else "one point"
            raise ValueError(f"init is the solution for {given}, but there are {points or 1} points here")
        if init._indices == tuple(stack.indices for stack in call.stacks):
            return init._duals
        init = init.duals
    if not isinstance(init, list | tuple):
        raise TypeError(f"init must be a Solution or a list of duals, not {type(init).__name__}")
    if len(init) != call.sets:
        raise ValueError(f"init has {len(init)} duals for {call.sets} sets. Pass None for a set that is new.")

    def stacked(stack: Stack) -> Any:
        given = {
            i: as_point(init[i], f"init[{i}]") for i in stack.indices if i < len(init) and init[i] is not None
        }
        if not given:
            return None
        first, like = next(iter(given.items()))
        for i, dual in given.items():
            shapes, others = ([leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (dual, like))
            if shapes != others:
                raise ValueError(
                    f"init[{i}] has shape {shapes}, but init[{first}], for a like set, has {others}"
                )
            if points is not None and any(shape[:1] != (points,) for shape in shapes):
                raise ValueError(f"init[{i}] has shape {shapes}, but needs a leading axis of {points} points")
        duals = [
            given[i] if i in given else tree_map(lambda a: np.zeros(a.shape, a.dtype), like)
            for i in stack.indices
        ]
        return tree_map(lambda *leaves: stack_arrays(leaves, int(points is not None)), *duals)

    return tuple(map(stacked, call.stacks))
