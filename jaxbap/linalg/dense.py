"""The system by one dense factorisation, of the rows or of the variables, whichever are fewer."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.system import Solve, System, adjoint, apply
from jaxbap.problem.block import Block, entries
from jaxbap.problem.problem import flatten, unflatten
from jaxbap.tracing.cholesky import SMALL, positive_solver
from jaxbap.tracing.lanes import Lanes, lanes_for

# The largest dense problems: the order of the factor, and the entries of the rows' matrix.
_MOST_ORDER, _MOST_ENTRIES = 4096, 2**25


def fits(rows: int, n: int) -> bool:
    return min(rows, n) <= _MOST_ORDER and rows * n <= _MOST_ENTRIES


def lanes(rows: int, n: int) -> Lanes:
    """How many points to factorise together. On a CPU, only small factors gain by it."""
    return Lanes.of(rows * n, cpu=1) if min(rows, n) > SMALL else lanes_for(rows * n // 2)


def added(A: Array, B: Array) -> Array:
    """The sum of two matrices, each of which may be a diagonal."""
    return A + B if A.ndim == B.ndim else jnp.add(*(jnp.diag(M) if M.ndim == 1 else M for M in (A, B)))


class Dense(System):
    """Blocks that only pick entries, as a box does, cost nothing: they join the diagonal of H."""

    matrices: tuple[Array, ...]  # of the other blocks

    @classmethod
    def of(cls, blocks: list[Block]) -> "Dense":
        return cls(tuple(blocks), tuple(block.matrix() for block in blocks if block.mixes))

    def with_rows(self, A: Array) -> "Dense":
        return Dense((*self.blocks, Block.of_rows(A)), (*self.matrices, A))

    def _blocks(self, mixing: bool) -> list[Block]:
        return [block for block in self.blocks if block.mixes == mixing]

    def _parted(self, v: Array) -> list[Array]:
        """The entries of the blocks that pick, and those of the blocks that mix."""
        parts = list(zip(unflatten(v, self.blocks), self.blocks, strict=True))
        return [flatten([u for u, block in parts if block.mixes == kind], v.dtype) for kind in (False, True)]

    def _joined(self, *parted: Array) -> Array:
        parts = [
            iter(unflatten(v, self._blocks(kind))) for kind, v in zip((False, True), parted, strict=True)
        ]
        return flatten([next(parts[block.mixes]) for block in self.blocks], parted[0].dtype)

    def gram(self, give: Array) -> Array:
        """L diag(give) Lᵀ for the blocks that mix."""
        scaled = self._rows(give.dtype, len(give)) * jnp.sqrt(give)
        return jnp.inner(scaled, scaled)

    def _rows(self, dtype: Any, n: int) -> Array:
        return jnp.concatenate([jnp.zeros((0, n), dtype), *self.matrices])

    def by_rows(self, give: Array, softness: Array) -> Callable[[Array], Array]:
        return positive_solver(self.gram(give) + jnp.diag(softness))

    def factor(self, H: Array, softness: Array) -> Solve:
        picking, mixing = self._blocks(False), self._blocks(True)
        e_picking, e = self._parted(softness)
        diagonal = adjoint(picking, 1 / e_picking) + jnp.zeros_like(H, shape=len(H))

        if H.ndim == 1 and entries(mixing) <= len(H):
            give = 1 / (H + diagonal)
            by_rows = self.by_rows(give, e)

            def solve_mixing(rx: Array, ry: Array) -> tuple[Array, Array]:
                dy = by_rows(apply(mixing, give * rx) - ry)
                return give * (rx - adjoint(mixing, dy)), dy
        else:
            rows = self._rows(H.dtype, len(H))
            by_variables = positive_solver(added(added(H, diagonal), rows.T @ (rows / e[:, None])))

            def solve_mixing(rx: Array, ry: Array) -> tuple[Array, Array]:
                dx = by_variables(rx + adjoint(mixing, ry / e))
                return dx, (apply(mixing, dx) - ry) / e

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            r_picking, ry = self._parted(ry)
            dx, dy = solve_mixing(rx + adjoint(picking, r_picking / e_picking), ry)
            return dx, self._joined((apply(picking, dx) - r_picking) / e_picking, dy)

        return solve
