"""The KKT system by a sparse LDLᵀ on a CPU: tables of scalar updates, and LAPACK for the dense end.

The system is quasi-definite, so any order of elimination will do, and the host chooses one for its sparsity.
The factor is kept as U = LD, with its diagonal inverted. Then elimination and both substitutions consist of
x[t] −= U[a] · x[b] · U[p].
"""

from collections.abc import Callable
from typing import NamedTuple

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
from jaxbap.numerics import at, opaque, put

LANES = 16  # points side by side. A loop over fewer is unrolled, and then gets no vector instructions.
_STEP_COST = 2  # a row of a table costs as much as this many of its terms


def update_time(lanes: int) -> float:
    """In nanoseconds for each point, with so many side by side."""
    return 0.7 if lanes >= LANES else 1 + 1 / lanes


class Tables(NamedTuple):
    """U lies in one vector: the sparse columns, the dense end, a zero and a one."""

    order: np.ndarray  # the nodes, which are the variables and then the rows
    places: np.ndarray  # of the matrix's entries, then of the diagonal, and then of the one
    updates: np.ndarray  # with a last column that marks where a pivot is complete
    forward: np.ndarray
    backward: np.ndarray
    pivots: np.ndarray  # by node, the place of its diagonal entry; in the dense end, of the one
    end: int  # the order of the dense end
    sign: int  # of the dense end if it is definite, or else 0


def _table(targets: np.ndarray, terms: np.ndarray, zero: int, direction: int = 1) -> np.ndarray:
    """Rows of a target t and equally many of its terms (a, b, p), with t rising or falling."""
    heads, group, counts = np.unique(direction * targets, return_inverse=True, return_counts=True)
    width = min((2, 4, 8), key=lambda k: (-(-counts // k)).sum() * (k + _STEP_COST))
    steps, order = -(-counts // width), np.argsort(group, kind="stable")
    padded = np.tile(np.array([zero, 0, zero], np.uint32), (steps.sum() * width, 1))
    shift = (np.cumsum(steps) - steps) * width - (np.cumsum(counts) - counts)
    padded[np.arange(len(group)) + shift[group[order]]] = terms[order]
    return np.c_[np.repeat(abs(heads), steps).astype(np.uint32), padded.reshape(-1, 3 * width)]


def tables(elimination: Elimination, rows: np.ndarray, columns: np.ndarray, positive: np.ndarray) -> Tables:
    """For a matrix with entries at these pairs of nodes, and a diagonal that is `positive` or negative."""
    order, below = elimination.order, elimination.below
    (sparse, nodes), rank = below.shape, np.argsort(order)
    L = (below[:, order] + scipy.sparse.eye_array(sparse, nodes, dtype=bool)).tocsr().sorted_indices()
    end, i, j = nodes - sparse, L.indices.astype(np.int64), np.repeat(np.arange(sparse), np.diff(L.indptr))
    keys, zero = j * nodes + i, L.nnz + end**2
    pivots = np.pad(L.indptr[:-1], (0, end), constant_values=zero + 1)

    def place(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        low, high = np.minimum(a, b), np.maximum(a, b)
        dense = L.nnz + (low - sparse) * end + high - sparse
        return np.where(low < sparse, np.searchsorted(keys, low * nodes + high), dense)

    # Each pair of entries in a column updates one later entry.
    off = np.flatnonzero(i != j)
    counts = L.indptr[j[off] + 1] - off
    b = np.repeat(off, counts)
    a = b + np.arange(len(b)) - np.repeat(np.cumsum(counts) - counts, counts)
    targets, terms = np.append(place(i[a], i[b]), pivots[:sparse]), np.c_[a, b, pivots[j[b]]]
    updates = _table(targets, np.vstack([terms, np.full((sparse, 3), zero)]), zero)  # each pivot has a row
    inverted = np.isin(updates[:, 0], pivots) & np.append(updates[1:, 0] != updates[:-1, 0], True)
    return Tables(
        order,
        np.append(place(np.append(rank[rows], rank), np.append(rank[columns], rank)), zero + 1),
        np.c_[updates, inverted],
        _table(i[off], np.c_[off, j[off], pivots[j[off]]], zero),
        _table(j[off], np.c_[off, i[off], pivots[i[off]]], zero, direction=-1),
        pivots,
        end,
        int(np.unique(np.where(positive[order[sparse:]], 1, -1)).sum()),
    )


def _indices(values: np.ndarray) -> Array:
    return opaque(jnp.asarray(values, np.int32))


def _run(table: np.ndarray, x: Array, U: Array | None = None) -> Array:
    """The table's updates, for points on the last axis. Without U, x is U itself.

    Each result is stored only in the next pass, as XLA would otherwise copy all that it is made from.
    """

    def update(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, row = put(*state), at(rows, k)
        factor, terms = x if U is None else U, (row[i : i + 3] for i in range(1, len(row) - 1, 3))
        value = at(x, row[0]) - sum(at(factor, a) * at(x, b) * at(factor, p) for a, b, p in terms)
        return x, row[0], jnp.where(row[-1] > 0, 1 / value, value) if U is None else value

    rows, first = jnp.asarray(table), np.uint32(0)
    return put(*lax.fori_loop(first, np.uint32(len(table)), update, (x, first, x[0]))) if len(table) else x


def factor(t: Tables, values: Array, H: Array, e: Array) -> Solve:
    """For the system of `dense`, with a diagonal H and these `values` in A."""
    sparse, size = len(t.order) - t.end, t.places[-1] + 1

    def eliminate(given: Array) -> Array:
        U = jnp.zeros((size, given.shape[1]), given.dtype)
        U = U.at[_indices(t.places)].add(given, mode="promise_in_bounds", wrap_negative_indices=False)
        return one_kernel(_run, t.updates, U)

    def forward(U: Array, r: Array) -> Array:
        return one_kernel(_run, t.forward, r[_indices(t.order)], U)

    def backward(U: Array, r: Array) -> Array:
        back = np.argsort(t.order)
        return one_kernel(_run, t.backward, r, U)[_indices(back)] * U[_indices(t.pivots[back])]

    U = side_by_side(eliminate, jnp.concatenate([values, H, -e, jnp.ones(1, e.dtype)]))
    solve_end = _dense_solver(U[-2 - t.end**2 : -2].reshape(t.end, t.end), t.sign)

    def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
        r = side_by_side(forward, U, jnp.append(rx, ry))
        r = side_by_side(backward, U, jnp.append(r[:sparse], solve_end(r[sparse:])) if t.end else r)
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
