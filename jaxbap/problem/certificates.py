"""What supporting halfspaces prove: a bound on the distance, and that sets have no common point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import dot, eps, length, nonzero
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem


def lower_bound(problem: ScaledProblem, y: Duals, support: Array) -> Array:
    """Weak duality: the distance from d to {x : ⟨Σyᵢ, x⟩ ≤ support}, which holds the intersection."""
    normal, noise = problem.adjoint(y), 4 * eps(support) * length(y)
    gap = normal @ problem.d - support - noise * (length(problem.d) + length(normal))
    return jnp.where(gap > 0, gap / nonzero(problem.metric.dual_length(normal) + noise), 0)


def proves_infeasible(problem: ScaledProblem, x: Array, normal: Array, size: Array, support: Array) -> Array:
    """Farkas's test for duals of length `size` that were found near x, and whose normals sum to `normal`.

    The normals must cancel up to a tilt far below any angle that can be solved, and the bound that they then
    give must dwarf the problem and the rounding in its data.
    """
    tilt, beyond = (1e-9, 1e4) if x.dtype == jnp.float64 else (2e-5, 1e2)
    rest = length(normal) + eps(x) * (length(x) + size)
    gap = normal @ x - support
    scale = jnp.maximum(length(x), 0.01 * problem.size)
    cancel = rest <= tilt * jnp.maximum(size, gap / (1e3 * scale))  # one tangent can be flat by itself
    return cancel & (gap > (beyond * rest + 16 * problem.rounding * size) * scale)


class _Search(NamedTuple):
    x: Array
    y: Duals
    support: Array
    gradient: Array
    t: Array
    initial: Array  # the gaps count as closed at a thousandth of this
    taken: Array
    closed: Array
    found: Array


def search(problem: ScaledProblem, x: Array, steps: Array) -> tuple[Duals, Array, Array]:
    """Look for a contradiction by minimising Σ dist(x, Cᵢ)², with the steps of Barzilai and Borwein.

    At the minimum the gaps x − Pᵢ(x) sum to zero. Unless they all vanish, they are one. Returns the last
    gaps, their support, and whether they contradict each other.
    """

    def step(s: _Search) -> _Search:
        x = s.x - s.t * s.gradient
        y, support = problem.supporting(x, problem.zeros())
        gradient, size = problem.adjoint(y), length(y)
        change = gradient - s.gradient
        secant = -s.t * dot(s.gradient, change) / nonzero(dot(change, change))
        t = jnp.where(secant > 0, jnp.minimum(secant, 30 * s.t), jnp.where(s.taken == 0, s.t, 2 * s.t))
        initial = jnp.where(s.taken == 0, jnp.minimum(size, 0.01 * problem.size), s.initial)
        closed = ~(size > 1e-3 * initial + 16 * eps(x) * length(x))
        found = proves_infeasible(problem, x, gradient, size, support)
        return _Search(x, y, support, gradient, t, initial, s.taken + 1, closed, found)

    # Where there is no common point, a QP can throw x far away.
    x = jnp.where(length(x) < 100 * problem.size * problem.metric.norm, x, problem.d)
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    t = zero + 1 / max(problem.m, 1)
    start = _Search(x, problem.zeros(), zero, jnp.zeros_like(x), t, zero, jnp.int32(0), no, no)
    end = lax.while_loop(lambda s: ~s.closed & ~s.found & (s.taken < steps), step, start)
    return end.y, end.support, end.found
