"""A block of smooth inequalities f(x) ≤ 0, as the methods that use curvature see it."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
from jax import Array

from jaxbap.problem.block import Block


class Expansion(NamedTuple):
    """To second order. H is the Hessian of multipliers · f, or its diagonal."""

    values: Array
    rows: Array
    H: Array
    pull: Any = 0.0  # what H adds to the gradient at x, if it was taken elsewhere
    own: Any = None  # for `followed`


class Followed(NamedTuple):
    anchor: Any = None
    error: Any = 0.0  # that the step's length does not show; NaN if f is not convex


class Curved(eqx.Module):
    """An anchor is where f is expanded, if that cannot always be x."""

    block: Block
    kinked: ClassVar[bool] = False  # whether f has a kink, near which a short Newton step proves nothing

    @abc.abstractmethod
    def expansion(self, x: Array, anchor: Any, multipliers: Array) -> Expansion: ...

    @abc.abstractmethod
    def tangent(self, x: Array, anchor: Any, multipliers: Array) -> tuple[Array, Array]:
        """The duals and the support of the tangent halfspaces."""

    @abc.abstractmethod
    def multipliers(self, x: Array, anchor: Any, y: Array) -> Array:
        """Those that come nearest to giving the duals y."""

    def anchored(self, x: Array, warm: bool) -> tuple[Any, Any]:
        """The first anchor, and how far it is from x."""
        return None, 0.0

    def followed(
        self, anchor: Any, expansion: Expansion, dx: Array, t: Array, multipliers: Array, new: Array
    ) -> Followed:
        """After the step t · dx, which leads to `new` multipliers."""
        return Followed()

    def settled(self, x: Array, anchor: Any, y: Array) -> tuple[Array, Array]:
        """The x and the duals to report, given those of `tangent`."""
        return x, y
