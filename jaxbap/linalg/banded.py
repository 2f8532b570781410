"""The system by a banded factorisation, in the order that `band.analyse` found."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor, lu_solve

from jaxbap.linalg.band import Band
from jaxbap.linalg.system import IDLE, Solve, System
from jaxbap.linalg.tridiagonal import block_tridiagonal
from jaxbap.problem.block import Block
from jaxbap.sets.maps import Sparse
from jaxbap.tracing.cholesky import one_by_one


def stacked_entries(blocks: Sequence[Block]) -> Sparse:
    """The rows of all blocks as one sparse matrix."""
    parts, first = [], 0
    m, n = sum(block.size for block in blocks), blocks[0].dimension
    for A in map(Block.as_sparse, blocks):
        parts.append((A.data, jnp.where(A.rows < A.shape[0], first + A.rows, m), A.columns))
        first += A.shape[0]
    data, rows, columns = map(jnp.concatenate, zip(*parts, strict=True))
    return Sparse(data, rows, columns, (m, n))


class Banded(System):
    band: Band
    lone: Sparse  # the rows with one entry, among all rows
    B: Sparse
    coefficients: Array  # of the band's terms

    def __init__(self, blocks: Sequence[Block], band: Band) -> None:
        A = stacked_entries(blocks)
        self.blocks, self.band = tuple(blocks), band
        self.lone = Sparse(A.data[band.lone], A.rows[band.lone], A.columns[band.lone], A.shape)
        shape = len(band.rows), A.shape[1]
        self.B = Sparse(A.data[band.shared], band.kept, band.gone, shape if band.by_rows else shape[::-1])
        values = jnp.append(self.B.data, 1)
        self.coefficients = values[band.terms[1]] * values[band.terms[2]]

    def _bordered(self, P: Array, Q: Array) -> Callable[[Array], Array]:
        """A solver for the band and its border, with Q's other nodes eliminated."""
        band, (target, _, _, weight) = self.band, self.band.terms
        terms = self.coefficients * jnp.concatenate([1 / Q, P, -Q, jnp.ones(1, P.dtype)])[weight]
        summed = (
            jnp.zeros(band.entries, P.dtype)
            .at[target]
            .add(terms, indices_are_sorted=True, mode="promise_in_bounds")
        )
        size, k = band.width * band.length, band.border
        strip, corner = jnp.split(summed, [band.entries - k * k])
        blocks, edge = jnp.split(strip.reshape(size, -1), [band.width * min(band.length, 2)], axis=1)
        forward, backward = block_tridiagonal(blocks.reshape(band.length, band.width, -1))
        if not k:
            return lambda r: backward(forward(r))
        edge = forward(edge)
        schur = one_by_one(lu_factor, corner.reshape(k, k) - edge.T @ edge)

        def solve(r: Array) -> Array:
            half = forward(r[:size])
            outer = one_by_one(lu_solve, schur, r[size:] - half @ edge)
            return jnp.append(backward(half - edge @ outer), outer)

        return solve

    def by_rows(self, give: Array, softness: Array) -> Callable[[Array], Array]:
        assert self.band.by_rows
        bordered, nodes = self._bordered(softness, 1 / (give + 1 / IDLE)), self.band.nodes

        def solve(r: Array) -> Array:
            return r.at[nodes].set(bordered(r.at[nodes].get(mode="fill", fill_value=0)), mode="drop")

        return solve

    def factor(self, H: Array, softness: Array) -> Solve:
        band, B, lone = self.band, self.B, self.lone
        h, e = H + lone.squared().T @ (1 / softness), softness[band.rows]
        P, Q = (e, h) if band.by_rows else (h, e)
        bordered = self._bordered(P, Q)

        def solve_sides(f: Array, g: Array) -> tuple[Array, Array]:
            """P p + B q = f and Bᵀ p − Q q = g."""
            r = jnp.concatenate([f + B @ (band.eliminated * g / Q), g, jnp.zeros(1, f.dtype)])
            p, q, _ = jnp.split(r.at[band.nodes].set(bordered(r[band.nodes])), [len(f), len(r) - 1])
            return p, jnp.where(band.eliminated, (B.T @ p - g) / Q, q)

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            rx += lone.T @ (ry / softness)
            if band.by_rows:
                dy, dx = solve_sides(-ry[band.rows], rx)
                dx = -dx
            else:
                dx, dy = solve_sides(rx, ry[band.rows])
            return dx, ((lone @ dx - ry) / softness).at[band.rows].set(dy)

        return solve
