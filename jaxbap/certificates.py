"""What supporting halfspaces prove: a bound on the distance, and that sets have no common point."""

from typing import Any, NamedTuple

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

    Their normals must cancel, and the bound that they then give must dwarf the problem.
    """
    double = eps(ray.x) < 1e-10
    tilt, beyond = (1e-9, 1e4) if double else (2e-5, 1e2)
    normal, size = problem.adjoint(ray.y), length(ray.y)
    rest = length(normal) + eps(ray.x) * (length(ray.x) + size)
    gap = normal @ ray.x - ray.support
    return (rest <= tilt * size) & (gap > beyond * rest * jnp.maximum(length(ray.x), 0.01 * problem.size))


def culprits(problem: Problem, ray: Ray) -> Array:
    """The members that take part in a contradiction."""
    squares = problem.products(ray.y, ray.y)
    return squares > eps(squares) ** 0.6 * jnp.max(squares, initial=0)


def search(problem: Problem, x: Array, steps: Array) -> Ray:
    """Look for a contradiction by minimising Σ dist(x, Cᵢ)², with the steps of Barzilai and Borwein.

    At the minimum the gaps x − Pᵢ(x) sum to zero. Unless they all vanish, they are one.
    """

    def step(carry: Any) -> Any:
        ray, gradient, t, initial, count, _ = carry
        x = ray.x - t * gradient
        y, c = problem.update(x, problem.zeros())
        ray, change = Ray(x, y, c.sum()), problem.adjoint(y) - gradient
        secant = -t * dot(gradient, change) / nonzero(change @ change)
        t = jnp.where(secant > 0, jnp.minimum(secant, 30 * t), jnp.where(count == 0, t, 2 * t))
        initial = jnp.where(count == 0, length(y), initial)
        closing = ~(length(y) > 1e-3 * initial + 16 * eps(x) * length(x))
        return ray, gradient + change, t, initial, count + 1, closing | contradicts(problem, ray)

    zero = jnp.zeros((), x.dtype)
    first_step = zero + 1 / max(problem.m, 1)
    start = (
        Ray(x, problem.zeros(), zero),
        jnp.zeros_like(x),
        first_step,
        zero,
        jnp.array(0),
        jnp.array(False),
    )
    return lax.while_loop(lambda carry: ~carry[5] & (carry[4] < steps), step, start)[0]
