"""The ways to factorise the KKT system, dense, sparse and banded, and what each costs."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxbap.auto.costs.setting import Setting
from jaxbap.linalg import dense, ldl
from jaxbap.problem.conic import Factor
from jaxbap.problem.pattern import Pattern
from jaxbap.problem.problem import Role

_VECTORS = 30  # that a conic method holds, of the system's order
_LAPACK_CALLS = np.array([4000, 6000])  # nanoseconds on a CPU, to factorise and to solve, whatever the order
_MOST_UNROLLED = 4  # the order up to which no library is called
_PANEL = 32  # the columns that one of an accelerator's kernels eliminates
_MOST_IN_LANES = 2**19  # numbers a point. With more, several points at once would not stay in the cache.
_CHEAPEST_BAND = 50  # vector operations for each nonzero
_WORTH_TABLES = 1.5  # how much cheaper than a dense factor a sparse one must be, since it compiles slowly


class FactorCost(NamedTuple):
    """For each point."""

    factor: Factor
    width: int  # as in `Method`
    numbers: float
    factorising: float
    solving: float


def lapack_times(s: Setting, order: int, width: int) -> np.ndarray:
    """Of a dense factorisation, and of a solve with it."""
    if s.device.accelerator:
        calls = np.array([1, 2]) * s.time(width, kernels=2 + order / _PANEL)
    else:
        calls = _LAPACK_CALLS if order > _MOST_UNROLLED else np.zeros(2)
    return calls + [s.time(width, entries=14 * order**2, flops=order**3), s.time(width, entries=5 * order**2)]


def _in_vectors(s: Setting) -> int:
    return _VECTORS * (s.structure.variables + s.structure.kkt_rows)


def _nonzeros(pattern: Pattern) -> int:
    return len(pattern.rows) + pattern.coupled.shape[1]


def _sparse_numbers(s: Setting, elimination: Any) -> int:
    """An elimination has sparse columns, and then a dense block of order `end`."""
    return elimination.below.nnz + 4 * elimination.end**2 + _in_vectors(s)


def _dense(s: Setting) -> Iterator[FactorCost]:
    structure = s.structure
    n, m = structure.variables, structure.kkt_rows
    coupled = structure.dense_hessian or structure.matrix_metric
    if not dense.fits(m + n if coupled else m, n) or structure.hessian_entries > dense.MOST_ENTRIES:
        return
    order = n if coupled or structure.cones else min(m, n)
    cones = (c for c in structure.pieces if c.role is Role.DENSE_CONES)
    scaling_cones = 4 * n * sum(c.size * c.slice_shape[0] for c in cones)
    numbers = 3 * m * n + 3 * order**2 + _in_vectors(s)
    width = s.device.width(numbers)
    products = (
        s.time(width, kernels=4, entries=2 * m * n, flops=2 * m * n * order + scaling_cones),
        s.time(width, kernels=4, entries=m * n),
    )
    yield FactorCost(Factor(), width, numbers, *(lapack_times(s, order, width) + products))


def _in_waves(s: Setting, pattern: Pattern) -> FactorCost:
    """An accelerator eliminates all the columns that do not depend on each other at once."""
    elimination = pattern.cut(ldl.WAVES)
    numbers, kernels = _sparse_numbers(s, elimination), 4 * elimination.stages.max(initial=0)
    width = s.device.width(numbers)
    times = lapack_times(s, elimination.end, width) + (
        s.time(width, kernels=kernels, indexed=8 * elimination.updates),
        s.time(width, kernels=2 * kernels, indexed=16 * elimination.below.nnz),
    )
    return FactorCost(Factor("sparse", pattern, lanes=ldl.WAVES), width, numbers, *times)


def _by_tables(s: Setting, pattern: Pattern) -> FactorCost:
    """A CPU follows a table of updates, for several points at once if they fill half of its lanes."""
    width = ldl.LANES if _sparse_numbers(s, pattern.elimination) < _MOST_IN_LANES else 1
    together = min(width, s.points)
    lanes = ldl.LANES if 2 * together >= ldl.LANES else 1
    elimination = pattern.cut(lanes)
    below = elimination.below.nnz
    updates = np.array([elimination.updates + 2 * below + 6 * _nonzeros(pattern), 3 * below])
    dense_end = lapack_times(s, elimination.end, width) if elimination.end else 0
    times = dense_end + s.time(width, kernels=7) + ldl.update_time(together) * updates
    return FactorCost(Factor("sparse", pattern, lanes=lanes), width, _sparse_numbers(s, elimination), *times)


def _banded(s: Setting, pattern: Pattern) -> Iterator[FactorCost]:
    """Cyclic reduction halves a band of blocks at each level."""
    nonzeros = _nonzeros(pattern)
    for band in pattern.bands:
        numbers, levels = 6 * band.entries + band.products + _in_vectors(s), band.length.bit_length()
        width = s.device.width(numbers)
        reductions = 8 * band.width**3 * band.length if levels > 1 else 0
        factorising = s.time(
            width,
            kernels=16 * levels - 8,
            entries=6 * band.entries,
            flops=reductions + 4 * band.entries * band.border,
            indexed=4 * band.products + 4 * nonzeros,
        )
        solving = s.time(width, kernels=12 * levels - 6, entries=2 * band.entries, indexed=8 * nonzeros)
        blocks = lapack_times(s, band.width, width) * (levels if s.device.accelerator else band.length)
        border = lapack_times(s, band.border, width) if band.border else np.zeros(2)
        times = blocks + (border + [factorising, solving])
        yield FactorCost(Factor("banded", pattern, band), width, numbers, *times)


def _factors(s: Setting) -> Iterator[FactorCost]:
    structure, pattern = s.structure, s.structure.pattern
    yield from _dense(s)
    if pattern is None or structure.dense_hessian:
        return
    if s.device.accelerator:  # there a sparse factor takes so many kernels that it is the last resort
        has_other = pattern.bands or dense.fits(structure.kkt_rows, structure.variables)
        if not has_other and pattern.elimination is not None:
            yield _in_waves(s, pattern)
    elif pattern.elimination is not None:
        yield (sparse := _by_tables(s, pattern))
        if sparse.factorising < _CHEAPEST_BAND * s.time(1, entries=_nonzeros(pattern)):
            return  # no band can beat it, and ordering one takes time
    yield from _banded(s, pattern)


def _step_time(cost: FactorCost) -> float:
    return cost.factorising + 2 * cost.solving


def cheapest_factor(s: Setting) -> FactorCost | None:
    """For a step that factorises once and solves twice. None if no factor fits in memory."""
    costs = list(_factors(s))
    best = min(costs, key=_step_time, default=None)
    if best is None or best.factor.name != "sparse":
        return best
    dense_costs = (cost for cost in costs if cost.factor.name == "dense")
    return next((cost for cost in dense_costs if _step_time(cost) < _WORTH_TABLES * _step_time(best)), best)
