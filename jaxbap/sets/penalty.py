"""The cost of a soft set. In the dual it only caps or damps y."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import clip, nonzero, replaced


class Penalty(eqx.Module):
    """Σ weight · ‖gap‖, or Σ weight/2 · ‖gap‖², where the gap is z − P(z) for the set's projection P."""

    weight: Any  # broadcasts to the gap, with one value for each norm
    squared: bool = eqx.field(static=True)
    axes: int = eqx.field(static=True)  # each norm spans so many of the gap's last axes

    def kept(self, gap: Array, t: Any = 1) -> Array:
        """The part of the gap that a proximal step of size 1/t closes. The dual is t times that."""
        most = self.weight / t
        if self.squared:
            return gap * (most / (1 + most))
        if not self.axes:
            return clip(gap, -most, most)
        squares = jnp.sum(gap**2, range(gap.ndim - self.axes, gap.ndim), keepdims=True)
        return gap * jnp.where(squares > most**2, most / jnp.sqrt(nonzero(squares)), most > 0)

    def conjugate_term(self, y: Array) -> Any:
        """The cost's conjugate at y is ⟨y, P(z) + this⟩."""
        return y / (2 * nonzero(self.weight)) if self.squared else 0

    def rescaled(self, gain: Array, unit: Any, metric: Array) -> "Penalty":
        """For gaps that are gain · unit times shorter, beside a distance² that counts `metric` times."""
        return replaced(self, weight=self.weight * (gain / metric) * (gain if self.squared else 1 / unit))
