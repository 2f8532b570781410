"""One point's problem in the solvers' terms, and the algebra of its duals."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.problem.block import Block, Kind
from jaxbap.problem.tolerance import Tolerance

Duals = list[Array]  # one array a block


def owners(blocks: Sequence[Block]) -> np.ndarray:
    """For each member, the index of the user's set that it comes from."""
    return np.concatenate([np.repeat(block.owners, len(block) // len(block.owners)) for block in blocks])


class Problem(eqx.Module):
    """Minimise ‖x − d‖ over the members of all blocks, in units in which the solution is of order 1."""

    d: Array
    blocks: tuple[Block, ...]
    norm: Array  # of the user's point, with its masked entries on their bounds
    farthest: Array  # the same, with them where they are in d
    size: Array  # the same, or roughly that of the solution if it must be larger
    credit: Array  # how much of `norm` the relative tolerance may count
    stretch: Array  # the most that the metric lengthens a vector
    condition: Array  # how much the equalities magnify rounding in their data
    tolerance: Tolerance
    valid: Array
    empty: Array  # by set, in the order of the blocks: known to be empty by itself
    rounding: float = eqx.field(static=True)  # of the user's data, which may be coarser than the arithmetic

    @property
    def is_one_projection(self) -> bool:
        first, *others = self.blocks
        return not others and len(first) == 1 and first.kind is Kind.DIRECT and not first.soft

    @property
    def m(self) -> int:
        """The number of members: the paper's m."""
        return sum(map(len, self.blocks))

    def zeros(self) -> Duals:
        return [jnp.zeros(block.shape, self.d.dtype) for block in self.blocks]

    def apply(self, x: Array) -> Duals:
        return [block.apply(x) for block in self.blocks]

    def adjoint(self, y: Duals) -> Array:
        """The paper's y₁ + … + yₘ."""
        first, *others = (block.adjoint(u) for block, u in zip(self.blocks, y, strict=True))
        return sum(others, first)

    def normals(self, y: Duals) -> Array:
        """The paper's yᵢ, as the rows of a matrix."""
        return jnp.concatenate([block.normals(u) for block, u in zip(self.blocks, y, strict=True)])

    def prox(self, z: Duals) -> Duals:
        return list(map(Block.prox, self.blocks, z))

    def hard(self, y: Duals) -> Duals:
        return list(map(Block.hard, self.blocks, y))

    def supporting(self, x: Array, y: Duals) -> tuple[Duals, Array]:
        """The hard sets' duals after an update, and their support: a halfspace around the intersection."""
        y, c = self.update(x, y)
        return self.hard(y), jnp.concatenate(self.hard(self.by_block(c))).sum()

    def update(self, x: Array, y: Duals, t: Any = 1) -> tuple[Duals, Array]:
        """Update every member from the same x, with one step t or one for each. Returns y and δ*(yᵢ, Cᵢ)."""
        steps = self.by_block(t) if jnp.ndim(t) else [t] * len(y)
        y, p = zip(*map(Block.update, self.blocks, [x] * len(y), y, steps), strict=True)  # type: ignore[assignment]
        return list(y), self.products(y, list(p))

    def products(self, a: Duals, b: Duals) -> Array:
        """⟨aᵢ, bᵢ⟩ for each member."""
        return jnp.concatenate(
            [block.by_member(u * v) for block, u, v in zip(self.blocks, a, b, strict=True)]
        )

    def scale(self, factors: Array, y: Duals) -> Duals:
        """Each member's dual times its own factor."""
        return [b.spread(f) * u for b, f, u in zip(self.blocks, self.by_block(factors), y, strict=True)]

    def by_block(self, values: Array) -> list[Array]:
        """Cut an array with one value a member."""
        return jnp.split(values, np.cumsum(list(map(len, self.blocks)))[:-1])


def flatten(y: Sequence[Array], dtype: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0, dtype), *map(jnp.ravel, y)])


def unflatten(flat: Array, like: Sequence[Any]) -> Duals:
    """Cut a vector into arrays with the shapes of `like`."""
    ends = np.cumsum([0, *(np.prod(item.shape, dtype=int) for item in like)])
    return [jax.lax.slice_in_dim(flat, ends[i], ends[i + 1]).reshape(u.shape) for i, u in enumerate(like)]
