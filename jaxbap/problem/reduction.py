"""A polyhedron with its equalities removed, so that only the Gram matrix of its other rows is left."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps
from jaxbap.problem.block import Block, flatten, unflatten
from jaxbap.problem.problem import Duals, Role
from jaxbap.problem.whitening import Whitening, whiten


def times(M: Sequence[Array], v: Array) -> Array:
    """v times a symmetric matrix, which is given whole or as factors."""
    for factor in M:
        v = v @ factor
    return v


class Reduction(eqx.Module):
    """Depends on the matrices alone."""

    equality: tuple[bool, ...] = eqx.field(static=True)  # by block
    E: Array  # orthonormal rows that span the equalities
    merged: Whitening | None  # from the blocks' equalities to E, where there are several
    scale: Array  # scale · (the inequality rows) = G + H E
    G: Array  # unit rows, orthogonal to E
    H: Array
    Q: tuple[Array, ...]  # GGᵀ

    def __init__(self, blocks: tuple[Block, ...], rounding: float) -> None:
        n = blocks[0].dimension
        self.equality = tuple(block.role is Role.EQUALITIES for block in blocks)
        E, G = (part.reshape(-1, n) for part in self.split([block.matrix() for block in blocks]))
        several = sum(len(block) for block in blocks if block.role is Role.EQUALITIES) > 1
        self.E, self.merged = E, _ = whiten(E, rounding) if several else (E, None)
        H = G @ E.T
        G = G - H @ E
        sizes = jnp.linalg.norm(G, axis=1)
        # A row that the equalities (nearly) fix is left short: scaling it up would scale up rounding.
        self.scale = jnp.where(sizes > eps(G) ** 0.25, 1 / sizes, 1)
        self.G, self.H = G, H = G * self.scale[:, None], H * self.scale[:, None]
        self.Q = (G, G.T) if len(G) > 4 * n else (G @ G.T,)  # two thin products then beat one square

    @property
    def condition(self) -> Any:
        """How much merging the equalities magnifies rounding."""
        return 0 if self.merged is None else self.merged.norm

    def split(self, y: list[Array]) -> tuple[Array, Array]:
        """From one array a block to two vectors: the equalities' and the inequalities'."""
        parts = (
            [u for u, flag in zip(y, self.equality, strict=True) if flag is kind] for kind in (True, False)
        )
        return tuple(flatten(part, y[0].dtype) for part in parts)  # type: ignore[return-value]

    def join(self, equalities: Array, inequalities: Array, like: Any) -> Duals:
        """The inverse of `split`."""
        pieces = {
            kind: iter(
                unflatten(flat, [u for u, flag in zip(like, self.equality, strict=True) if flag is kind])
            )
            for kind, flat in ((True, equalities), (False, inequalities))
        }
        return [next(pieces[flag]) for flag in self.equality]

    def merge(self, b: Array) -> Array:
        """The right-hand sides of the blocks' equalities as those of E."""
        return b if self.merged is None else jnp.inner(b, self.merged.W)

    def duals(self, nu: Array, y: Array, like: Any) -> Duals:
        """The blocks' duals whose normals sum to νE + yG."""
        nu = nu - y @ self.H
        return self.join(nu if self.merged is None else nu @ self.merged.W, y * self.scale, like)

    def gram(self, v: Array) -> Array:
        return times(self.Q, v)
