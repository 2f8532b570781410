"""A block of second-order cones as inequalities ‖u‖ − t ≤ 0, where (u, t) = Lx + offset."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import dot, eps
from jaxbap.problem.block import Block
from jaxbap.problem.curved import Curved, Expansion


class Cones(Curved):
    offset: Array
    L: Array  # by member
    grams: Array  # LᵀL, without the row of t
    kinked: ClassVar = True

    def __init__(self, block: Block) -> None:
        S, self.block = block.set, block
        self.offset = (
            jnp.zeros((), S.unit.dtype) if S.offset is None else S.offset / (S.unit * S.gain)[:, None]
        )
        self.L = block.matrix().reshape(*block.shape, -1)
        self.grams = self.L[:, :-1].mT @ self.L[:, :-1]

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """f, its gradient in Lx, and ‖u‖."""
        v = self.L @ x + self.offset
        size = jnp.sqrt(jnp.sum(v[:, :-1] ** 2, 1) + eps(x) ** 2)
        return size - v[:, -1], (v / size[:, None]).at[:, -1].set(-1), size

    def expansion(self, x: Array, anchor: None, multipliers: Array) -> Expansion:
        f, gradient, size = self._at(x)
        rows, bend = jnp.einsum("mk,mkn->mn", gradient, self.L), multipliers / size
        radial = rows + self.L[:, -1]
        return Expansion(f, rows, jnp.tensordot(bend, self.grams, 1) - radial.T @ (bend[:, None] * radial))

    def tangent(self, x: Array, anchor: None, multipliers: Array) -> tuple[Array, Array]:
        y = multipliers[:, None] * self._at(x)[1]
        return y, -dot(y, self.offset + jnp.zeros_like(y))

    def multipliers(self, x: Array, anchor: None, y: Array) -> Array:
        return -y[:, -1]
