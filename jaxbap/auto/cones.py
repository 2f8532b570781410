"""The algebra of second-order cones, for interior-point steps. Each row of an array is one cone's (u, t)."""

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps, nonzero, sums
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


def scaling(s: Array, z: Array) -> Spectral:
    """Nesterov and Todd's: the W with W z = W⁻¹ s."""
    a, b = jnp.sqrt(determinant(s)), jnp.sqrt(determinant(z))
    gamma = jnp.sqrt(jnp.maximum(1 + jnp.sum(s * z, 1) / (a * b), 2) / 2)
    w = (s[:, :-1] / a[:, None] - z[:, :-1] / b[:, None]) / (2 * gamma[:, None])
    size, eta = jnp.sqrt(jnp.sum(w**2, 1)), jnp.sqrt(a / b)
    omega = size + jnp.sqrt(1 + size**2)
    return Spectral(w / nonzero(size)[:, None], eta / omega, eta * omega, eta)


def closing_rates(v: Array, step: Array) -> Array:
    """For each cone, the reciprocal of the longest multiple of the step that keeps v in it."""
    root = jnp.sqrt(determinant(v))
    along = (v[:, -1] * step[:, -1] - _inner(v, step)) / root
    across = step - ((along + step[:, -1]) / (v[:, -1] + root))[:, None] * v
    return (jnp.sqrt(_inner(across, across)) - along) / root


def second_order(W: Spectral, s: Array, z: Array, ds: Array, dz: Array) -> Array:
    """What the product of a step's two parts adds to s + W²z."""
    p, q, lam = W.mapped(jnp.reciprocal) @ ds, W @ dz, W @ z
    # The v with λ ∘ v = p ∘ q, where ∘ is Jordan's product: (a, α) ∘ (b, β) = (αb + βa, ⟨a, b⟩ + αβ).
    u = p[:, -1:] * q[:, :-1] + q[:, -1:] * p[:, :-1]
    pq, along = sums(p[:, :-1] * q[:, :-1], lam[:, :-1] * u, axes=(1,))
    t = (lam[:, -1] * (pq + p[:, -1] * q[:, -1]) - along) / jnp.sqrt(determinant(s) * determinant(z))
    return W @ joined((u - t[:, None] * lam[:, :-1]) / lam[:, -1:], t)
