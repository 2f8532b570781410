"""The one linear system behind second-order steps and derivatives.

For rows L, a positive definite H and a softness e > 0 for each row:

    H dx + Lᵀ dy = rx,      L dx − e dy = ry.

A row that must hold has a tiny softness, and one that is idle has the softness `IDLE`.
"""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.problem.block import Block
from jaxbap.problem.problem import flatten, unflatten

IDLE = 1e18  # as good as infinite, yet its square is finite in float32

Solve = Callable[[Array, Array], tuple[Array, Array]]  # (rx, ry) ↦ (dx, dy)


class System(eqx.Module):
    """The rows of linear blocks, in their order. Vectors over the rows are flat."""

    blocks: tuple[Block, ...]

    def apply(self, x: Array) -> Array:
        return apply(self.blocks, x)

    def adjoint(self, y: Array) -> Array:
        return adjoint(self.blocks, y)

    @abc.abstractmethod
    def factor(self, H: Array, softness: Array) -> Solve:
        """H is a matrix, or its diagonal."""

    @abc.abstractmethod
    def by_rows(self, give: Array, softness: Array) -> Callable[[Array], Array]:
        """The inverse of A diag(give) Aᵀ + diag(softness), for the rows A that have several entries."""


def apply(blocks: Sequence[Block], x: Array) -> Array:
    return flatten([block.apply(x) for block in blocks], x.dtype)


def adjoint(blocks: Sequence[Block], y: Array) -> Array:
    return sum(map(Block.adjoint, blocks, unflatten(y, blocks)), jnp.zeros((), y.dtype))
