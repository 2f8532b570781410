"""Find out, on the host, whether a polyhedron's rows are sparse, and analyse each pattern once."""

import hashlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbap.inputs import Layout, is_per_point, is_readable
from jaxbap.linalg.band import Band, analyse
from jaxbap.linalg.banded import stacked_entries
from jaxbap.numerics import is_real, precise, replaced, tree_map
from jaxbap.problem.coordinates import Coordinates, MeasuredSets
from jaxbap.problem.geometry import ALWAYS_DENSE, measure
from jaxbap.problem.pieces import Pieces
from jaxbap.problem.resolve import signature
from jaxbap.problem.stacks import Stack, matrices_of
from jaxbap.problem.tolerance import Tolerance
from jaxbap.sets.base import Polyhedral
from jaxbap.sets.composite import On, Preimage, layers
from jaxbap.sets.each import Each
from jaxbap.sets.entrywise import Entrywise
from jaxbap.sets.linear import Affine, Halfspace, Halfspaces, Hyperplane, Polyhedron
from jaxbap.sets.maps import Sparse
from jaxbap.sets.ordered import Simplex
from jaxbap.sets.soft import Soft
from jaxbap.tracing.devices import at_once

_LEAST_ORDER = 32  # with fewer rows or variables, a dense factor is as quick
_MOST_DENSITY = 0.1  # of a matrix that is given dense, for it to count as sparse
_MOST_DENSE_ENTRIES = 2**21  # in the matrices that stay dense
_PATTERNS = 16  # that are remembered

_ROWS = Affine, Halfspaces, Polyhedron
_bands: dict[Any, Band | None] = {}


def _sparsified(convex_set: Any) -> Any:
    """The set, with a known matrix that is mostly zero as a sparse one."""
    if isinstance(convex_set, On | Soft):
        return replaced(convex_set, set=_sparsified(convex_set.set))
    A: Any = convex_set.A if isinstance(convex_set, (Preimage, *_ROWS)) else None
    if not (eqx.is_array(A) and A.ndim > 1 and len(A) >= _LEAST_ORDER and is_readable(A)):
        return convex_set
    A = jax.device_get(A).reshape(len(A), -1)
    if np.count_nonzero(nonzero := A != 0) > _MOST_DENSITY * A.size:
        return convex_set
    where: Any = np.argwhere(nonzero).T.astype(np.int32)
    rows, columns = where
    return replaced(convex_set, A=Sparse(A[rows, columns], rows, columns, A.shape))


@eqx.filter_jit
@precise
def _pattern(indices: Any, shapes: Any, layout: Layout) -> Sparse:
    """The rows as the banded method will see them, without their values."""
    stacks = eqx.combine(indices, tree_map(lambda a: jnp.ones(a.shape, layout.dtype), shapes))
    sets, zeros = (
        MeasuredSets(stacks, measure(stacks, None, layout, True, 0.0), layout),
        jnp.zeros(layout.size, layout.dtype),
    )
    problem = Coordinates(zeros, sets, zeros[0]).problem(Tolerance(0, 0), 0.0)
    if not all(block.polyhedral for block in problem.blocks):
        raise NotImplementedError
    return replaced(stacked_entries(Pieces(problem.blocks, layout.dtype).blocks), data=None)


def _band(stacks: tuple[Stack, ...], layout: Layout) -> Band | None:
    def of_one_point(leaf: Any) -> Any:
        return jax.ShapeDtypeStruct(leaf.value.shape[1:] if is_per_point(leaf) else leaf.shape, layout.dtype)

    values, indices = eqx.partition(
        stacks, lambda leaf: is_per_point(leaf) or is_real(leaf), is_leaf=is_per_point
    )
    if not is_readable(indices):
        return None
    shapes, digest = tree_map(of_one_point, values, is_leaf=is_per_point), hashlib.blake2b()
    for leaf in jax.device_get(jax.tree.leaves(indices)):
        digest.update(np.asarray(leaf).tobytes())
    key = signature((indices, shapes)), layout, digest.digest()
    if key not in _bands:
        if len(_bands) >= _PATTERNS:
            _bands.pop(next(iter(_bands)), None)
        try:
            A = jax.device_get(at_once(_pattern, indices, shapes, layout))
            _bands[key] = analyse(A.rows, A.columns, *A.shape)
        except NotImplementedError:  # a set has two matrices in a row, or its cost is not that of its rows
            _bands[key] = None
    return _bands[key]


def _matrices(stacks: tuple[Stack, ...]) -> list[Any]:
    return jax.tree.leaves(
        matrices_of(stacks),
        lambda node: isinstance(node, Sparse) or is_per_point(node),
    )


def _is_large(stack: Stack) -> bool:
    return any(
        isinstance(A, Sparse) and len(stack) * A.shape[0] * A.shape[1] > ALWAYS_DENSE
        for A in _matrices((stack,))
    )


class Sparsity(NamedTuple):
    stacks: tuple[Stack, ...]  # in which mostly zero matrices have become sparse, if that pays
    band: Band | None = None
    unbanded: bool = False  # whether the rows are sparse, but their pattern traced or their factor too large


def with_band(stacks: tuple[Stack, ...], metric: Any, layout: Layout) -> Sparsity:
    nested = [layers(stack.set) for stack in stacks]
    linear = all(
        isinstance(inner, (Entrywise, Polyhedral, Halfspace, Hyperplane, *_ROWS)) for *_, inner in nested
    )
    functions = any(isinstance(s, Preimage) and callable(s.A) for each in nested for s in each)
    shape = () if metric is None else metric.value.shape[1:] if is_per_point(metric) else metric.shape
    if layout.size < _LEAST_ORDER or not linear or functions or shape not in ((), layout.shape):
        return Sparsity(stacks)

    sparse = tuple(
        stack if len(stack) > 1 else replaced(stack, set=_sparsified(stack.set)) for stack in stacks
    )
    matrices = _matrices(sparse)
    dense = sum(
        A.value.size // max(len(A.value), 1) if is_per_point(A) else A.size
        for A in matrices
        if not isinstance(A, Sparse)
    )
    many = any(
        isinstance(s, Polyhedral) and not (isinstance(s, Simplex) and s.axis is None) for *_, s in nested
    )
    many |= any(
        any(isinstance(s, Each) for s in each)
        and any(isinstance(s, (Preimage, Halfspace, Hyperplane, *_ROWS)) for s in each)
        for each in nested
    )
    if dense > _MOST_DENSE_ENTRIES or not (
        any(isinstance(A, Sparse) for A in matrices) or (many and sum(map(len, stacks)) > 1)
    ):
        return Sparsity(stacks)
    band = _band(sparse, layout)
    if band is None or not (band.narrow or any(map(_is_large, stacks))):
        return Sparsity(stacks, unbanded=band is None)
    # Dense rows pay only if they are small, and not far outnumbered by bounds.
    outnumbered = len(band.lone) > max(256, 8 * len(band.rows))
    essential = outnumbered or any(map(_is_large, sparse)) or not any(isinstance(A, Sparse) for A in matrices)
    return Sparsity(sparse, replaced(band, essential=essential))
