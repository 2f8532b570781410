"""What supporting halfspaces prove: a bound on the distance, and that sets have no common point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import dot, eps, length, nonzero
from jaxbap.problem.problem import Duals, Problem


def lower_bound(problem: Problem, y: Duals, support: Array) -> Array:
    """Weak duality: the distance from d to {x : ⟨Σyᵢ, x⟩ ≤ support}, which holds the intersection."""
    normal, blur = problem.adjoint(y), 4 * eps(support) * length(y)
    gap = normal @ problem.d - support - blur * (length(problem.d) + length(normal))
    return jnp.where(gap > 0, gap / nonzero(length(normal) + blur), 0)


class Ray(NamedTuple):
    """Supporting halfspaces, found near x."""

    x: Array
    y: Duals
    support: Array


def contradicts(problem: Problem, ray: Ray) -> Array:
    """Whether the halfspaces have no common point, up to a tilt far below any angle that can be solved.

    Their normals must cancel, and the bound that they then give must dwarf the problem and the
    rounding in its data.
    """
    double = eps(ray.x) < 1e-10
    tilt, beyond = (1e-9, 1e4) if double else (2e-5, 1e2)
    normal, size = problem.adjoint(ray.y), length(ray.y)
    rest = length(normal) + eps(ray.x) * (length(ray.x) + size)
    gap = normal @ ray.x - ray.support
    scale = jnp.maximum(length(ray.x), 0.01 * problem.size)
    cancel = rest <= tilt * jnp.maximum(size, gap / (1e3 * scale))  # one tangent can be flat by itself
    return cancel & (gap > (beyond * rest + 16 * problem.rounding * size) * scale)


def culprits(problem: Problem, y: Duals) -> Array:
    """For each set, in the order of the blocks, whether it takes part in the contradiction y."""
    by_set = [
        u.reshape(len(b.owners), u.size // len(b.owners)) for b, u in zip(problem.blocks, y, strict=True)
    ]
    squares = jnp.concatenate([jnp.sum(u**2, axis=1) for u in by_set])
    return jnp.where(problem.empty.any(), problem.empty, squares > eps(squares) ** 0.6 * squares.max())


class _Search(NamedTuple):
    ray: Ray
    gradient: Array
    t: Array
    initial: Array  # the gaps count as closed at a thousandth of this
    taken: Array
    closed: Array
    found: Array


def search(problem: Problem, x: Array, steps: Array) -> tuple[Ray, Array]:
    """Look for a contradiction by minimising Σ dist(x, Cᵢ)², with the steps of Barzilai and Borwein.

    At the minimum the gaps x − Pᵢ(x) sum to zero. Unless they all vanish, they are one. Returns the last
    gaps, and whether they contradict each other.
    """

    def step(s: _Search) -> _Search:
        x = s.ray.x - s.t * s.gradient
        y, support = problem.supporting(x, problem.zeros())
        ray, gradient, size = Ray(x, y, support), problem.adjoint(y), length(y)
        change = gradient - s.gradient
        secant = -s.t * dot(s.gradient, change) / nonzero(dot(change, change))
        t = jnp.where(secant > 0, jnp.minimum(secant, 30 * s.t), jnp.where(s.taken == 0, s.t, 2 * s.t))
        initial = jnp.where(s.taken == 0, jnp.minimum(size, 0.01 * problem.size), s.initial)
        closed = ~(size > 1e-3 * initial + 16 * eps(x) * length(x))
        return _Search(ray, gradient, t, initial, s.taken + 1, closed, contradicts(problem, ray))

    # Where there is no common point, a QP can throw x far away.
    x = jnp.where(length(x) < 100 * problem.size * problem.stretch, x, problem.d)
    zero, no = jnp.zeros((), x.dtype), jnp.array(False)
    ray, t = Ray(x, problem.zeros(), zero), zero + 1 / max(problem.m, 1)
    start = _Search(ray, jnp.zeros_like(x), t, zero, jnp.int32(0), no, no)
    end = lax.while_loop(lambda s: ~s.closed & ~s.found & (s.taken < steps), step, start)
    return end.ray, end.found
