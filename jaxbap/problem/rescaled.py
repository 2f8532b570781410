"""A core set in the solvers' units."""

import jax.numpy as jnp
from jax import Array

from jaxbap.sets.base import BuiltIn, ConvexSet
from jaxbap.sets.entrywise import Bounds


class Rescaled(BuiltIn):
    """{z : unit · gain · z + offset in set}. The points of a batch share `gain`, but not `unit`."""

    set: ConvexSet
    unit: Array
    gain: Array  # one number, or for a `Weighted` set one for each entry
    offset: Array | None

    def _project(self, x: Array, hint: Array | None = None) -> Array:
        scale = self.unit * self.gain
        moved = scale * x if self.offset is None else scale * x + self.offset
        give = [self.gain**2] if self.gain.ndim else []
        inner = self.set._project(moved, None if hint is None else scale * hint, *give)
        if self.offset is None and not give:
            return inner * (1 / scale)
        # Of two equal formulas, the first is exactly x inside the set, and the second keeps a far x's digits.
        near = jnp.abs(moved - inner) <= jnp.abs(inner)
        back = inner if self.offset is None else inner - self.offset
        return jnp.where(near, x - (moved - inner) * (1 / scale), back * (1 / scale))


def rescaled_bounds(bounds: Bounds, scale: Array, offset: Array) -> Bounds:
    """The bounds on z for which scale · z + offset is in `bounds`. An infinite one has no derivative."""

    def moved(bound: Array) -> Array:
        return jnp.where(jnp.isinf(bound), bound, (jnp.where(jnp.isinf(bound), 0, bound) - offset) / scale)

    return Bounds(moved(bounds.lower), moved(bounds.upper))
