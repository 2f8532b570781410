"""The KKT system by a block tridiagonal factor, which suits an accelerator and regular grids.

Rows with one entry join the diagonal. The others, A, leave the system [[P, B], [Bᵀ, −Q]] with diagonal P and
Q, where B is A or Aᵀ, whichever is cheaper. Eliminating Q gives P + B Q⁻¹ Bᵀ, which is ordered into a band.
The few nodes of either side that would widen it, such as a budget's row, go into a dense border.
"""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxbap._jax.lapack import one_by_one
from jaxbap.linalg.dense import Solve
from jaxbap.linalg.ordering import narrow_order
from jaxbap.linalg.tridiagonal import block_tridiagonal
from jaxbap.numerics import opaque

MOST_ENTRIES = 2**24  # of the factor, and of the products that build it
_BORDERS = 0, 4, 16, 64, 256, 512  # the numbers of the busiest nodes to try leaving out of the band


@dataclasses.dataclass(frozen=True, eq=False)
class Ordering:
    by_rows: bool  # whether the side of P is that of the rows
    band: np.ndarray  # nodes of P
    kept_border: np.ndarray
    gone_border: np.ndarray  # nodes of Q that are not eliminated
    width: int  # of the band's square blocks
    length: int  # the number of them
    products: int  # that build the band

    @property
    def border(self) -> int:
        return len(self.kept_border) + len(self.gone_border)

    @property
    def entries(self) -> int:
        return self.width * self.length * (self.width * min(self.length, 2) + self.border) + self.border**2


def _orderings(B: scipy.sparse.csc_array, by_rows: bool) -> Iterator[Ordering]:
    degrees = np.diff(B.indptr).astype(np.int64)
    busiest = np.argsort(-degrees, kind="stable")
    dense = int(np.sum(degrees > 8 * max(np.median(degrees), 2)))
    for count in {0, min(dense, _BORDERS[-1])}:
        if (products := int(np.sum(degrees[busiest[count:]] ** 2)) // 2) > MOST_ENTRIES:
            continue
        part = B[:, busiest[count:]]
        graph = (part @ part.T).tocsr()
        crowded = np.argsort(-np.diff(graph.indptr), kind="stable")
        for left_out in (k for k in _BORDERS if 4 * k < len(crowded)):
            inner = np.sort(crowded[left_out:])
            order, width = narrow_order(graph[inner][:, inner])
            most = max(1, len(inner) // width)
            for length in {most, *(2**k - 1 for k in range(1, most.bit_length()))}:
                parts = inner[order], crowded[:left_out], busiest[:count]
                yield Ordering(by_rows, *parts, -(-len(inner) // length), length, products)


def _split(rows: np.ndarray, m: int) -> tuple[np.ndarray, ...]:
    """The entries that are alone in their row; the others; their rows, and each one's number among those."""
    several = np.bincount(rows, minlength=m) > 1
    shared = np.flatnonzero(several[rows])
    return (
        np.flatnonzero(~several[rows]),
        shared,
        np.flatnonzero(several),
        (np.cumsum(several) - 1)[rows[shared]],
    )


def orderings(rows: np.ndarray, columns: np.ndarray, m: int, n: int, indefinite: bool) -> list[Ordering]:
    """Those that fit in memory, for the entries at these positions of an m × n matrix."""
    _, shared, several, i = _split(rows, m)
    if not len(shared):
        return []
    A = scipy.sparse.csc_array((np.ones(len(i), np.float32), (i, columns[shared])), (len(several), n))
    found = [*([] if indefinite else _orderings(A, True)), *_orderings(A.T.tocsc(), False)]
    return [ordering for ordering in found if ordering.entries <= MOST_ENTRIES]


def _pairs(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of positions that hold the same group."""
    member = scipy.sparse.csr_array((np.ones(len(groups), bool), (np.arange(len(groups)), groups)))
    return (member @ member.T).nonzero()


def _terms(order: Ordering, kept: np.ndarray, gone: np.ndarray, p: int, q: int) -> tuple[np.ndarray, ...]:
    """The nodes in order, and the terms. A row of the band is stored as [block before, own block, border]."""
    width, size = order.width, order.width * order.length
    border = np.concatenate([order.kept_border, p + order.gone_border])
    nodes = np.concatenate([order.band, np.full(size - len(order.band), p + q), border])
    place = np.full(p + q + 1, -1)
    place[nodes] = np.arange(len(nodes))
    one, eliminated = len(kept), place[p + gone] < 0

    inside, crossing = np.flatnonzero(eliminated), np.flatnonzero(~eliminated)
    first, second = (inside[k] for k in _pairs(gone[inside])) if len(inside) else (inside, inside)
    diagonal, ends = np.arange(len(nodes)), (place[kept[crossing]], place[p + gone[crossing]])
    groups = [
        (place[kept[first]], place[kept[second]], first, second, gone[first]),
        (diagonal, diagonal, one, one, q + nodes),
        (*ends, crossing, one, 2 * q + p),
        (*ends[::-1], crossing, one, 2 * q + p),
    ]
    i, j, *factors = np.hstack([np.broadcast_arrays(*group) for group in groups])
    before = width * (order.length > 1)
    stride = before + width + len(border)
    in_band = i * stride + np.where(j < size, j - i // width * width + before, j - size + before + width)
    target = np.where(i < size, in_band, size * stride + (i - size) * len(border) + j - size)
    needed = np.flatnonzero(
        np.where(
            i < size,
            (j >= size) | (j // width < i // width) | ((j // width == i // width) & (j >= i)),
            j >= size,
        )
    )
    needed = needed[np.argsort(target[needed], kind="stable")]
    return nodes, *(a[needed] for a in (target, *factors))


def _bordered(order: Ordering, entries: Array) -> Callable[[Array], Array]:
    """A solver for the band and its border."""
    size, k = order.width * order.length, order.border
    strip, corner = jnp.split(entries, [order.entries - k * k])
    blocks, edge = jnp.split(strip.reshape(size, -1), [order.width * min(order.length, 2)], axis=1)
    solve_band = block_tridiagonal(blocks.reshape(order.length, order.width, -1))
    if not k:
        return solve_band
    pulled = solve_band(edge)
    schur = one_by_one(lu_factor, corner.reshape(k, k) - edge.T @ pulled)

    def solve(r: Array) -> Array:
        outer = one_by_one(lu_solve, schur, r[size:] - r[:size] @ pulled)
        return jnp.append(solve_band(r[:size]) - pulled @ outer, outer)

    return solve


def factor(
    order: Ordering, rows: np.ndarray, columns: np.ndarray, values: Array, H: Array, e: Array
) -> Solve:
    """For the system of `dense`, with a diagonal H and these entries in A."""
    lone, shared, several, i = _split(rows, len(e))
    sides = [(i, len(several)), (columns[shared], len(H))]
    (kept, p), (gone, q) = sides if order.by_rows else sides[::-1]
    eliminated = opaque(~np.isin(np.arange(q), order.gone_border))
    nodes, *terms = _terms(order, kept, gone, p, q)
    # Gathers fuse with what is around them, and scatters do not. So these say where each result comes from.
    place, source = np.zeros(p + q + 1, int), np.full(len(e), len(several) + len(lone))
    place[nodes], source[np.append(several, rows[lone])] = range(len(nodes)), range(len(several) + len(lone))
    indices = rows[lone], columns[lone], lone, shared, several, kept, gone, place[:-1], source, nodes, *terms
    i, j, lone, shared, several, kept, gone, place, source, nodes, target, first, second, weight = opaque(
        [np.asarray(a, np.int32) for a in indices]
    )
    a, B = values[lone], jnp.append(values[shared], 1)
    h = H.at[j].add(a**2 / e[i])
    P, Q = (e[several], h) if order.by_rows else (h, e[several])
    products = B[first] * B[second] * jnp.concatenate([1 / Q, P, -Q, B[-1:]])[weight]
    bordered = _bordered(order, jax.ops.segment_sum(products, target, order.entries, indices_are_sorted=True))

    def solve_sides(f: Array, g: Array) -> tuple[Array, Array]:
        """P u + B v = f and Bᵀ u − Q v = g."""
        r = jnp.concatenate([f.at[kept].add(B[:-1] * (eliminated * g / Q)[gone]), g, 0 * B[-1:]])
        u, v = jnp.split(bordered(r[nodes])[place], [p])
        return u, jnp.where(eliminated, (-g).at[gone].add(B[:-1] * u[kept]) / Q, v)

    def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
        rx = rx.at[j].add(a * (ry / e)[i])
        if order.by_rows:
            dy, dx = solve_sides(-ry[several], rx)
            dx = -dx
        else:
            dx, dy = solve_sides(rx, ry[several])
        found = jnp.concatenate([dy, (a * dx[j] - ry[i]) / e[i]])
        return dx, jnp.where(source < len(found), found[source], -ry / e)

    return solve
