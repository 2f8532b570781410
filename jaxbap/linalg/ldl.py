"""The KKT system by a sparse LDLᵀ on a CPU: a table of scalar updates, and LAPACK for the dense end.

The system is quasi-definite, so any order of elimination will do, and the host chooses one for its sparsity.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxbap._jax.kernel import one_kernel
from jaxbap._jax.lapack import one_by_one, side_by_side
from jaxbap.linalg.cholesky import cholesky_solver
from jaxbap.linalg.dense import Solve
from jaxbap.linalg.ordering import Elimination
from jaxbap.numerics import opaque

_STEP_COST = 2  # a step of a table costs as much as this many of its terms


def _table(heads: np.ndarray, group: np.ndarray, terms: np.ndarray, zero: tuple[int, int]) -> np.ndarray:
    """Rows of a head and equally many terms.

    `group` has each term's head, and `zero` is a term of padding.
    """
    counts = np.bincount(group, minlength=len(heads))
    width = min((1, 2, 4, 8), key=lambda k: np.maximum(-(-counts // k), 1).sum() * (k + _STEP_COST))
    steps, order = np.maximum(-(-counts // width), 1), np.argsort(group, kind="stable")
    padded = np.tile(np.array(zero, np.uint32), (steps.sum() * width, 1))
    shift = (np.cumsum(steps) - steps) * width - (np.cumsum(counts) - counts)
    padded[np.arange(len(group)) + shift[group[order]]] = terms[order]
    return np.hstack([np.repeat(heads.astype(np.uint32), steps, 0), padded.reshape(-1, 2 * width)])


def _substitution(targets: np.ndarray, terms: np.ndarray, zero: tuple[int, int], sign: int = 1) -> np.ndarray:
    """The table for x[t] −= L[a] · x[b], with the targets in rising order, or for a negative sign falling."""
    heads, group = np.unique(sign * targets, return_inverse=True)
    return _table(sign * heads[:, None], group, terms, zero)


class Tables(NamedTuple):
    """The values of the factor lie in one vector: the sparse columns, the dense end, and a zero."""

    order: np.ndarray  # the nodes, which are the variables and then the rows
    places: np.ndarray  # of the matrix's entries, and then of the diagonal
    updates: np.ndarray
    forward: np.ndarray
    backward: np.ndarray
    pivots: np.ndarray  # the places of the sparse columns' diagonal
    size: int
    end: int  # the order of the dense end
    sign: int  # of the dense end if it is definite, or else 0


def tables(elimination: Elimination, rows: np.ndarray, columns: np.ndarray, positive: np.ndarray) -> Tables:
    """For a matrix with entries at these pairs of nodes, and a diagonal that is `positive` or negative."""
    order, below = elimination.order, elimination.below
    (sparse, nodes), rank = below.shape, np.argsort(order)
    L = (below[:, order] + scipy.sparse.eye_array(sparse, nodes, dtype=bool)).tocsr().sorted_indices()
    end, i, j = nodes - sparse, L.indices.astype(np.int64), np.repeat(np.arange(sparse), np.diff(L.indptr))
    keys, zero = j * nodes + i, L.nnz + end**2

    def place(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        low, high = np.minimum(a, b), np.maximum(a, b)
        dense = L.nnz + (low - sparse) * end + high - sparse
        return np.where(low < sparse, np.searchsorted(keys, low * nodes + high), dense)

    # Each pair of entries in a column updates one later entry.
    off = np.flatnonzero(i != j)
    counts = L.indptr[j[off] + 1] - off
    b = np.repeat(off, counts)
    a = b + np.arange(len(b)) - np.repeat(np.cumsum(counts) - counts, counts)
    target = place(i[a], i[b])
    heads = np.union1d(off, target)
    pivot = np.append(L.indptr[j], 0)[np.minimum(heads, L.nnz)]
    updates = _table(np.c_[heads, pivot], np.searchsorted(heads, target), np.c_[a, b], (zero, zero))
    signs = np.unique(np.where(positive[order[sparse:]], 1, -1))
    return Tables(
        order,
        place(np.append(rank[rows], rank), np.append(rank[columns], rank)),
        updates,
        _substitution(i[off], np.c_[off, j[off]], (zero, 0)),
        _substitution(j[off], np.c_[off, i[off]], (zero, 0), -1),
        L.indptr[:-1],
        zero + 1,
        end,
        int(signs.sum()),
    )


def _indices(values: np.ndarray) -> Array:
    return opaque(jnp.asarray(values, np.int32))


def _row(v: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(v, index, 0, keepdims=False, allow_negative_indices=False)


def _put(v: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(v, row, index, 0, allow_negative_indices=False)


def _products(p: Array, q: Array, terms: Array) -> Any:
    return sum(_row(p, terms[k]) * _row(q, terms[k + 1]) for k in range(0, len(terms), 2))


def _run(table: Any, step: Callable[[Array, Any], Any], state: Any) -> Any:
    if not len(table):
        return state
    table = jnp.asarray(table)
    return lax.fori_loop(np.uint32(0), np.uint32(len(table)), lambda k, s: step(_row(table, k), s), state)


def _substitute(table: Any, L: Array, x: Array) -> Array:
    """Run a `_substitution`. The points are on the last axis."""
    return _run(table, lambda row, x: _put(x, row[0], _row(x, row[0]) - _products(L, x, row[1:])), x)


def factor(t: Tables, values: Array, H: Array, e: Array) -> Solve:
    """For the system of `dense`, with a diagonal H and these `values` in A."""
    sparse, start = len(t.pivots), t.size - 1 - t.end**2

    def update(row: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        LD, L = factors
        LD = _put(LD, row[0], _row(LD, row[0]) - _products(LD, L, row[2:]))
        return LD, _put(L, row[0], _row(LD, row[0]) / _row(LD, row[1]))

    def eliminate(given: Array) -> tuple[Array, Array, Array]:
        zeros = jnp.zeros((t.size, given.shape[1]), given.dtype)
        LD = zeros.at[_indices(t.places)].add(given, mode="promise_in_bounds", wrap_negative_indices=False)
        LD, L = one_kernel(_run, t.updates, update, (LD, zeros))
        return L, 1 / LD[_indices(t.pivots)], LD[start:-1]

    L, reciprocals, end = side_by_side(eliminate, jnp.concatenate([values, H, -e]))
    solve_end = _dense_solver(end.reshape(t.end, t.end), t.sign)

    def forward(L: Array, r: Array) -> Array:
        return one_kernel(_substitute, t.forward, L, r[_indices(t.order)])

    def backward(L: Array, r: Array) -> Array:
        return one_kernel(_substitute, t.backward, L, r)[_indices(np.argsort(t.order))]

    def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
        r = side_by_side(forward, L, jnp.append(rx, ry))
        r = side_by_side(backward, L, jnp.append(r[:sparse] * reciprocals, solve_end(r[sparse:])))
        return r[: len(rx)], r[len(rx) :]

    return solve


def _dense_solver(upper: Array, sign: int) -> Callable[[Array], Array]:
    if not len(upper):
        return lambda r: r
    if sign:
        solve = cholesky_solver(sign * upper)
        return lambda r: sign * solve(r)
    factors = one_by_one(lu_factor, upper + jnp.triu(upper, 1).T)
    return lambda r: one_by_one(lu_solve, factors, r)
