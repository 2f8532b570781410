"""The projection onto an ellipsoid about the origin: the root of its secular equation, and the derivative."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.platforms import either
from jaxbap.numerics import eps, nonzero, precise, sums

_GRID = 32


def _multiplier(scaled: Array, ratio: Array) -> Array:
    """The least μ ≥ 0 with ‖scaled / (1 + μ · ratio)‖ ≤ 1, for ratios from 0 to 1."""

    def newton(search: tuple[Array, Array]) -> tuple[Array, Array]:
        # The reciprocal of the norm is concave and nearly linear in μ, so Newton's method climbs to the root.
        mu, _ = search
        shrink = 1 / (1 + mu * ratio)
        squares = (scaled / peak * (shrink * (1 + mu))) ** 2
        value, slope = sums(squares, squares * ratio * shrink)
        excess = jnp.sqrt(value) * (peak / (1 + mu)) - 1
        higher = mu + jnp.maximum(excess, 0) * value / nonzero(slope)
        return higher, higher - mu > 0.1 * eps(mu) ** 0.5 * higher

    def until_settled() -> Array:
        return lax.while_loop(
            lambda search: search[1], newton, (jnp.zeros((), scaled.dtype), jnp.array(True))
        )[0]

    def in_fixed_steps() -> Array:
        """Two geometric grids come within a tenth of the root, from where each step doubles the digits."""
        excess = peak * jnp.linalg.norm(scaled / peak) - 1
        low = jnp.log(jnp.maximum(excess, eps(scaled)))
        width = (
            jnp.log(jnp.minimum(jnp.sum(jnp.abs(scaled) / nonzero(ratio)), jnp.finfo(scaled.dtype).max)) - low
        )
        for _ in range(2):
            width /= _GRID
            grid = jnp.exp(low + width * jnp.arange(1, _GRID + 1, dtype=scaled.dtype))
            low += width * jnp.sum(
                jnp.sum((scaled / (1 + grid[:, None] * ratio)) ** 2, 1) > 1, dtype=scaled.dtype
            )
        mu = jnp.exp(low) * (1 - 1e-4)
        for _ in range(3 if scaled.dtype == jnp.float32 else 6):
            mu = newton((mu, mu))[0]
        return jnp.where(excess > 0, mu, 0)

    peak = nonzero(jnp.abs(scaled).max())
    return either(until_settled, in_fixed_steps)


@jax.custom_jvp
def _diagonal_multiplier(v: Array, q: Array, ratio: Array) -> Array:
    return _multiplier((jnp.sqrt(q) * v).ravel(), ratio.ravel())


@_diagonal_multiplier.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (v, q, ratio), (dv, dq, dratio) = primals, tangents
    mu = _diagonal_multiplier(v, q, ratio)
    shrink = 1 / (1 + mu * ratio)
    u = v * shrink
    change = jnp.sum(u * (dq * u / 2 + q * shrink * (dv - mu * u * dratio)))
    return mu, (mu > 0) * change / nonzero(jnp.sum(q * u**2 * ratio * shrink))


def onto_diagonal(v: Array, q: Array, give: Any) -> tuple[Array, Array]:
    """The u with Σ q u² ≤ 1 that minimises Σ (u − v)² / give, and a multiplier that is 0 if u is v."""
    ratio = q * give / nonzero(lax.stop_gradient(jnp.max(q * give)))
    mu = _diagonal_multiplier(v, q, ratio)
    return v / (1 + mu * ratio), mu


@jax.custom_jvp
def onto_ellipsoid(v: Array, Q: Array, w: Array, V: Array) -> tuple[Array, Array]:
    """u = (I + μQ)⁻¹v with the least μ ≥ 0 that gives uᵀQu ≤ 1, and μ·max(w). Q = V diag(w) Vᵀ."""
    t, ratio = v @ V, w / nonzero(w[-1])
    mu = _multiplier(jnp.sqrt(w) * t, ratio)
    return jnp.inner(t / (1 + mu * ratio), V), mu


@onto_ellipsoid.defjvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    (v, Q, w, V), (dv, dQ, _, _) = primals, tangents
    u, mu = onto_ellipsoid(v, Q, w, V)
    top = nonzero(w[-1])

    def inverse(b: Array) -> Array:
        return lax.custom_linear_solve(
            lambda a: a + mu * (a @ Q / top),
            b,
            lambda _, r: jnp.inner(r @ V / (1 + mu * w / top), V),
            symmetric=True,
        )

    normal, dnormal = u @ Q / top, u @ dQ / top
    free, along = inverse(dv - mu * dnormal), inverse(normal)
    dmu = (mu > 0) * jnp.sum(normal * free + u * dnormal / 2) / nonzero(jnp.sum(normal * along))
    return (u, mu), (free - dmu * along, dmu)
