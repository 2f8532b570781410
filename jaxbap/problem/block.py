"""A stack of sets Cᵢ = {x : Lᵢx in Sᵢ} with ‖Lᵢ‖ ≤ 1, and the dual update that all solvers are made of."""

import dataclasses
import enum
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import map_stacked
from jaxbap.sets.balls import SecondOrderCone
from jaxbap.sets.base import Nature, Polyhedral, Quadric, Weighted
from jaxbap.sets.entrywise import Bounds
from jaxbap.sets.inequalities import Inequalities, SeparableInequalities
from jaxbap.sets.maps import Maps, Matrix, Sparse, apply, as_sparse, densify, transpose
from jaxbap.sets.penalty import Penalty

_LEAST_SMOOTH_CONE = 6


class Kind(enum.Enum):
    DIRECT = enum.auto()  # L is the identity
    ROWS = enum.auto()  # each member is one unit row of a dense matrix, between bounds
    ORTHONORMAL = enum.auto()  # LLᵀ is the identity, so the update is still a projection onto Cᵢ
    GENERAL = enum.auto()  # the update is a proximal gradient step on the member's dual


class Block(eqx.Module):
    """Each member is one of the paper's Cᵢ. Its dual y lies in the image of L: the paper's yᵢ is Lᵀy."""

    shared: Maps  # the start of every L
    maps: Maps  # the rest of it, stacked
    set: Any  # stacked; None while only the geometry is known
    joint: Array  # for ROWS, the squared norm of all rows together
    kind: Kind = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of the duals: the members, then the image
    dimension: int = eqx.field(static=True)  # of x
    owners: tuple[int, ...] = eqx.field(static=True)  # the user's sets, which own equally many members
    nature: Nature = eqx.field(static=True)
    core: type = eqx.field(static=True)  # the class of the set that S scales
    # As linear or smooth inequalities, if it can be that, and but for a box on all of x.
    rows: int = eqx.field(static=True, default=0)
    # If the sets are soft. It is stacked, and has a weight once they are known.
    penalty: Penalty | None = None

    @classmethod
    def of_rows(cls, A: Array) -> "Block":
        """Dense rows with no bounds, for linear algebra."""
        return cls(
            (),
            (Matrix(A),),
            None,
            jnp.ones((), A.dtype),
            Kind.ROWS,
            A.shape[:1],
            A.shape[1],
            (),
            Nature.INTERVALS,
            Bounds,
        )

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def exact(self) -> bool:
        """Whether the block is one set and its update the projection onto it, whatever its dual was."""
        return len(self) == 1 and self.kind is not Kind.GENERAL

    @property
    def equality(self) -> bool:
        return self.nature is Nature.EQUALITY

    @property
    def linear(self) -> bool:
        """Whether S is a `Bounds`, so that the block is rows between bounds."""
        return self.nature in (Nature.EQUALITY, Nature.INTERVALS)

    @property
    def polyhedral(self) -> bool:
        """Whether it is linear, or splits into `Pieces` that are."""
        return self.linear or (issubclass(self.core, Polyhedral) and not self.soft)

    @property
    def soft(self) -> bool:
        return self.penalty is not None

    @property
    def smooth(self) -> bool:
        """Whether it can be `Curved`. A second-order cone is smooth but at its apex, where x seldom is if the
        cone lies behind a matrix and has many entries."""
        cone = self.core is SecondOrderCone and self.mixes and self.shape[1] >= _LEAST_SMOOTH_CONE
        return (cone or issubclass(self.core, Quadric | Inequalities)) and not self.soft

    @property
    def bends_entries(self) -> bool:
        """For a smooth block, whether its Hessian is diagonal."""
        return not self.mixes and issubclass(self.core, Weighted | SeparableInequalities)

    @property
    def formula(self) -> bool:
        return issubclass(self.core, Inequalities) and not self.soft

    @property
    def mixes(self) -> bool:
        """Whether L does more than pick entries."""
        return self.kind is Kind.GENERAL or any(stage.mixes for stage in self.maps)

    @property
    def costly(self) -> bool:
        return self.nature in (Nature.SEMIDEFINITE, Nature.SPECTRAL)

    @property
    def aligned(self) -> bool:
        """Whether no parameter can tilt a face towards another set's."""
        return self.kind is Kind.DIRECT and self.nature in (
            Nature.INTERVALS,
            Nature.FACETED,
            Nature.SEMIDEFINITE,
        )

    @property
    def size(self) -> int:
        """The number of dual variables."""
        return math.prod(self.shape)

    def apply(self, x: Array) -> Array:
        """Lᵢx for each member."""
        x = apply(self.shared, x)
        return map_stacked(lambda maps: apply(maps, x), len(self), self.maps)

    def adjoint(self, y: Array) -> Array:
        """Σ Lᵢᵀyᵢ."""
        return transpose(self.apply, (self.dimension,), y)

    def normals(self, y: Array) -> Array:
        """Lᵢᵀyᵢ for each member."""
        return map_stacked(
            lambda maps, y: transpose(lambda x: apply(self.shared + maps, x), (self.dimension,), y),
            len(self),
            self.maps,
            y,
        )

    def project(self, z: Array, hint: Array | None = None) -> Array:
        """The projection of zᵢ onto Sᵢ for each member."""
        return map_stacked(lambda s, z, hint: s._project(z, hint), len(self), self.set, z, hint)

    def prox(self, z: Array) -> Array:
        """The projection, or for soft sets the proximal point of their cost."""
        p = self.project(z)
        return p if self.penalty is None else p + (z - p - self.penalty.kept(z - p))

    def update(self, x: Array, y: Array, t: Any = 1) -> tuple[Array, Array]:
        """Lines 4 to 6 of Algorithm 2.1, for each member from the same x, with step t.

        Returns the new duals y, and points p with δ*(yᵢ, Sᵢ) = ⟨yᵢ, pᵢ⟩: for hard sets, the projections.
        """
        t = t if jnp.ndim(t) == 0 else self.spread(t)
        z = self.apply(x) + y / t
        p = self.project(z, y / t)
        if self.penalty is None:
            return t * (z - p), p
        y = t * self.penalty.kept(z - p, t)
        return y, p + self.penalty.stretch(y)

    def hard(self, y: Array) -> Array:
        """The duals that give supporting halfspaces, which those of soft sets do not."""
        return jnp.zeros_like(y) if self.soft else y

    def spread(self, values: Array) -> Array:
        """One value a member, shaped to multiply the duals."""
        return jnp.expand_dims(values, range(1, len(self.shape)))

    def by_member(self, values: Array) -> Array:
        """Sum an array shaped like the duals over each member."""
        return values.sum(range(1, values.ndim))

    def member(self, maps: Maps, convex_set: Any, penalty: Penalty | None) -> "Block":
        """The block of one member, from slices of the stacked fields that keep their leading axis."""
        return dataclasses.replace(
            self, maps=maps, set=convex_set, penalty=penalty, shape=(1, *self.shape[1:])
        )

    def matrix(self) -> Array:
        """All Lᵢ as one dense matrix."""
        if self.mixes and self.kind is not Kind.GENERAL:
            return self.maps[0].A.reshape(-1, self.dimension)  # type: ignore[attr-defined]
        return densify(self.apply, self.dimension, self.shape, self.joint.dtype)

    def as_sparse(self) -> Sparse:
        """All Lᵢ as one sparse matrix. Raises NotImplementedError if their entries are not known."""
        x = jnp.zeros(self.dimension, self.joint.dtype)
        A = map_stacked(lambda maps: as_sparse(self.shared + maps, x), len(self), self.maps)
        rows = jnp.where(
            A.rows < A.shape[0],
            A.rows + A.shape[0] * jnp.arange(len(self), dtype=A.rows.dtype)[:, None],
            self.size,
        )
        return Sparse(A.data.ravel(), rows.ravel(), A.columns.ravel(), (self.size, self.dimension))


def entries(blocks: Sequence[Block]) -> int:
    """The number of dual variables."""
    return sum(block.size for block in blocks)
