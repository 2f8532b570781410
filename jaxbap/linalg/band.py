"""The analysis of a sparse pattern, on the host: an order in which its factor is a narrow band.

Rows with one entry join the diagonal. The others, A, leave the system [[P, B], [Bᵀ, −Q]] with diagonal P and
Q, where B is A or Aᵀ, whichever is cheaper. Eliminating Q gives P + B Q⁻¹ Bᵀ, which is ordered into a band.
The few nodes of either side that would widen it, such as a budget's row, go into a dense border.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jax import Array

from jaxbap.linalg.ordering import narrow_order

MOST_ENTRIES = 2**23  # of the factor, and of the products that build it: 64 MiB each in float64
_BORDERS = 0, 4, 16, 64, 256, 512  # the numbers of the busiest nodes to try leaving out of the band
_FLOPS_A_TERM = 40  # a scattered addition takes as long as so much dense arithmetic


class Band(eqx.Module):
    """Indices into the pattern's entries, its rows, and the nodes of the two sides."""

    lone: Array  # the entries that are alone in their row
    shared: Array  # the others
    rows: Array  # the rows that have several entries
    kept: Array  # for each of `shared`, its node on the side of P
    gone: Array  # and on the side of Q
    eliminated: Array  # for each node of Q, whether it is; if not, it is in the border
    nodes: Array  # the nodes of P and then of Q, in the order of the band, its padding and the border
    # The factor's input is the sum of terms: two of the values (or 1) times one of 1/Q, P, −Q and 1.
    terms: tuple[Array, Array, Array, Array]  # where each goes; its two values; its weight
    by_rows: bool = eqx.field(static=True)  # whether the side of P is that of the rows
    width: int = eqx.field(static=True)  # of the band's square blocks
    length: int = eqx.field(static=True)  # the number of them
    border: int = eqx.field(static=True)
    narrow: bool = eqx.field(static=True)  # whether it is far cheaper than a dense factor
    essential: bool = eqx.field(static=True, default=False)  # whether even first-order steps keep it sparse

    @property
    def entries(self) -> int:
        return _entries(self.width, self.length, self.border)

    @property
    def flops(self) -> float:
        return _flops(self.width, self.length, self.border, len(self.terms[0]))


def _entries(width: int, length: int, border: int) -> int:
    return width * length * (width * min(length, 2) + border) + border**2


def _flops(width: int, length: int, border: int, terms: int) -> float:
    band = width**3 * (1 / 3 + (length > 1) * 3) * length
    return band + 2 * _entries(width, length, border) * (border + 8) + _FLOPS_A_TERM * terms


class _Ordering(NamedTuple):
    flops: float
    by_rows: bool
    band: np.ndarray  # nodes of P
    kept_border: np.ndarray
    gone_border: np.ndarray
    width: int
    length: int


def _orderings(B: scipy.sparse.csc_array, by_rows: bool) -> Iterator[_Ordering]:
    """Those that fit in memory."""
    degrees = np.diff(B.indptr).astype(np.int64)
    busiest = np.argsort(-degrees, kind="stable")
    dense = int(np.sum(degrees > 8 * max(np.median(degrees), 2)))
    for count in {0, min(dense, _BORDERS[-1])}:
        terms = int(np.sum(degrees[busiest[count:]] ** 2)) // 2
        if terms > MOST_ENTRIES:
            continue
        part = B[:, busiest[count:]]
        graph = (part @ part.T).tocsr()
        crowded = np.argsort(-np.diff(graph.indptr), kind="stable")
        for left_out in (k for k in _BORDERS if 4 * k < len(crowded)):
            inner = np.sort(crowded[left_out:])
            order, reach = narrow_order(graph[inner][:, inner])
            for length in {1, max(1, len(inner) // reach)}:
                shape = -(-len(inner) // length), length, left_out + count
                if _entries(*shape) <= MOST_ENTRIES:
                    parts = inner[order], crowded[:left_out], busiest[:count]
                    yield _Ordering(_flops(*shape, terms), by_rows, *parts, *shape[:2])


def _pairs(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All ordered pairs of positions that hold the same group."""
    member = scipy.sparse.csr_array((np.ones(len(groups), bool), (np.arange(len(groups)), groups)))
    return (member @ member.T).nonzero()


def _terms(order: _Ordering, kept: np.ndarray, gone: np.ndarray, p: int, q: int) -> tuple[np.ndarray, ...]:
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


def analyse(rows: np.ndarray, columns: np.ndarray, m: int, n: int) -> Band | None:
    """The cheapest band for the entries at these positions of an m × n matrix, or None if none fits."""
    real = (rows < m) & (columns < n)
    several = np.bincount(rows[real], minlength=m + 1) > 1
    lone, shared = (np.flatnonzero(real & (several[rows.clip(max=m)] == kind)) for kind in (False, True))
    if not len(shared):
        return None
    i, j = (np.cumsum(several) - 1)[rows[shared]], columns[shared]
    A = scipy.sparse.csc_array((np.ones(len(i), np.float32), (i, j)), (several.sum(), n))
    order = min([*_orderings(A, True), *_orderings(A.T.tocsc(), False)], key=lambda o: o.flops, default=None)
    if order is None:
        return None
    (kept, gone), (p, q) = ((i, j), A.shape) if order.by_rows else ((j, i), A.shape[::-1])
    nodes, *terms = (a.astype(np.int32) for a in _terms(order, kept, gone, p, q))
    indices: Any = (a.astype(np.int32) for a in (lone, shared, np.flatnonzero(several), kept, gone))
    eliminated, border = ~np.isin(np.arange(q), order.gone_border), len(nodes) - order.width * order.length
    narrow = bool(8 * order.flops < min(p, q) ** 2 * max(p, q))
    arrays: Any = *indices, eliminated, nodes, tuple(terms)
    return Band(
        *arrays, by_rows=order.by_rows, width=order.width, length=order.length, border=border, narrow=narrow
    )  # type: ignore[misc]
