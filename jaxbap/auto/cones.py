"""The algebra of second-order cones, for interior-point steps. Each row of an array is one cone's (u, t)."""

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps, nonzero
from jaxbap.problem.conic import Spectral


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a[:, :-1] * b[:, :-1], 1)


def joined(u: Array, t: Array) -> Array:
    return jnp.hstack([u, t[:, None]])


def margin(v: Array) -> Array:
    """t − ‖u‖: the smaller eigenvalue."""
    return v[:, -1] - jnp.sqrt(_inner(v, v))


def lifted(v: Array, least: Array | float) -> Array:
    """With t raised until the margin is at least this."""
    return joined(v[:, :-1], v[:, -1] + jnp.maximum(least - margin(v), 0))


def determinant(v: Array) -> Array:
    """t² − ‖u‖², and no less than its own rounding."""
    return jnp.maximum(v[:, -1] ** 2 - _inner(v, v), eps(v) * v[:, -1] ** 2)


def inverse(v: Array) -> Array:
    return joined(-v[:, :-1], v[:, -1]) / determinant(v)[:, None]


def product(a: Array, b: Array) -> Array:
    """Jordan's, whose identity is (0, 1)."""
    return joined(a[:, -1:] * b[:, :-1] + b[:, -1:] * a[:, :-1], jnp.sum(a * b, 1))


def quotient(b: Array, a: Array, determinants: Array) -> Array:
    """The v with `product(a, v)` = b, given the determinants of a."""
    t = (a[:, -1] * b[:, -1] - _inner(a, b)) / determinants
    return joined((b[:, :-1] - t[:, None] * a[:, :-1]) / a[:, -1:], t)


def scaling(s: Array, z: Array) -> Spectral:
    """Nesterov and Todd's: the W with W z = W⁻¹ s."""
    a, b = jnp.sqrt(determinant(s)), jnp.sqrt(determinant(z))
    gamma = jnp.sqrt(jnp.maximum(1 + jnp.sum(s * z, 1) / (a * b), 2) / 2)
    w = (s[:, :-1] / a[:, None] - z[:, :-1] / b[:, None]) / (2 * gamma[:, None])
    size, eta = jnp.sqrt(jnp.sum(w**2, 1)), jnp.sqrt(a / b)
    omega = size + jnp.sqrt(1 + size**2)
    return Spectral(w / nonzero(size)[:, None], eta / omega, eta * omega, eta)


def closing_rate(v: Array, step: Array) -> Array:
    """The reciprocal of the longest multiple of the step that keeps v in its cones."""
    root = jnp.sqrt(determinant(v))[:, None]
    v, step = v / root, step / root
    along = v[:, -1] * step[:, -1] - _inner(v, step)
    across = step[:, :-1] - ((along + step[:, -1]) / (v[:, -1] + 1))[:, None] * v[:, :-1]
    return jnp.max(jnp.sqrt(jnp.sum(across**2, 1)) - along, initial=0)


def second_order(W: Spectral, s: Array, z: Array, ds: Array, dz: Array) -> Array:
    """What the product of a step's two parts adds to s + W²z."""
    scaled = product(W.mapped(jnp.reciprocal) @ ds, W @ dz)
    return W @ quotient(scaled, W @ z, jnp.sqrt(determinant(s) * determinant(z)))
