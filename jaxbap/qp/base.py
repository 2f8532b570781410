"""What the SHQP steps ask of a quadratic programme."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps, length, nonzero

MAX_HALFSPACES = 8192


class HalfspaceQP(eqx.Module):
    """A method for projecting onto the intersection of halfspaces."""

    def solve(self, normals: Array, offsets: Array, point: Array, start: Array) -> Array:
        """The multipliers μ ≥ 0 for which point − μ·normals is the projection onto normals·x ≤ offsets.

        They are never worse in the dual than `start`. Zero, repeated and dependent normals are welcome.
        """
        if len(normals) > MAX_HALFSPACES:
            raise ValueError(
                f"The QP would hold {len(normals)} halfspaces, past the limit of {MAX_HALFSPACES}. "
                "Use Auto(), or make it smaller with the solver's max_halfspaces, every or groups."
            )
        if not len(normals):
            return start
        sizes = jnp.linalg.norm(normals, axis=1)
        N, start = normals / nonzero(sizes)[:, None], start * sizes
        slack = jnp.where(sizes > 0, offsets / nonzero(sizes) - N @ point, 0)
        noise = eps(point) * length(point)
        change = self._multipliers(N, slack, start, noise) - start
        move = change @ N
        rise = move @ (start @ N + move / 2) + change @ slack
        better = rise <= 16 * (noise + eps(point) * start.sum()) * jnp.abs(change).sum()
        # Lengths are of order 1. Longer multipliers come from halfspaces that all but contradict each other.
        better &= jnp.abs(change).sum() < 1 / eps(point)
        return jnp.where(better, start + change, start) / nonzero(sizes)

    @abc.abstractmethod
    def _multipliers(self, N: Array, slack: Array, start: Array, noise: Array) -> Array:
        """Minimise ½‖μN‖² + μ·slack over μ ≥ 0. N has unit or zero rows; `slack` is known to `noise`."""
