"""Isotonic regression: the nearest array whose entries never fall along an axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap._jax.platforms import either
from jaxbap.numerics import nonzero, sums

_SHORT = 24  # up to this length, n² steps of plain arithmetic beat the 2n branching steps of the stack


class _Pools(NamedTuple):
    """A stack of pools of neighbours, of which `top` is open."""

    means: Array
    weights: Array
    starts: Array
    top: Array
    read: Array  # the entries taken in


def _pool_numbers(x: Array, w: Array) -> Array:
    """For each entry of a vector, the number of its pool in the fit (pool adjacent violators)."""
    n = len(x)

    def step(_: int, pools: _Pools) -> _Pools:
        """Merge the last two pools, or open the next."""
        means, weights, starts, top, read = pools
        merge = (top > 0) & (means[top - 1] > means[top])
        push = ~merge & (read < n)
        weight = weights[top - 1] + weights[top]
        mean = means[top - 1] + weights[top] / weight * (means[top] - means[top - 1])
        top = top + push - merge
        at = jnp.where(merge | push, top, n)
        return _Pools(
            means.at[at].set(jnp.where(merge, mean, x[read % n]), mode="drop"),
            weights.at[at].set(jnp.where(merge, weight, w[read % n]), mode="drop"),
            starts.at[jnp.where(push, top, n)].set(read, mode="drop"),
            top,
            read + push,
        )

    pools = lax.fori_loop(0, 2 * n - 2, step, _Pools(x, w, jnp.zeros(n, jnp.int32), *jnp.int32([0, 1])))
    starts = jnp.where(jnp.arange(n) <= pools.top, pools.starts, n)
    return jnp.cumsum(jnp.zeros(n, jnp.int32).at[starts].set(1, mode="drop"), dtype=jnp.int32) - 1


def _imbalance(fit: Array, w: Array) -> tuple[Array, Array]:
    """A row's values t, and Σ w (fit − t)₊ over its left half plus Σ w (t − fit)₊ over its right.

    `w` is negative on the right. Neither sum cancels, so a small weight is not lost beside a large one.
    """
    if fit.shape[1] <= _SHORT:
        columns = zip(*(jnp.split(a, a.shape[1], 1) for a in (fit, w)), strict=True)
        return fit, jnp.asarray(sum(v * jnp.maximum(jnp.sign(v) * (f - fit), 0) for f, v in columns))
    t, w = lax.sort((fit, w), num_keys=1, is_stable=False)
    gaps = jnp.diff(t)
    above = lax.cumsum(gaps * lax.cumsum(jnp.maximum(w[:, 1:], 0), 1, reverse=True), 1, reverse=True)
    below = lax.cumsum(gaps * lax.cumsum(jnp.minimum(w[:, :-1], 0), 1), 1)
    return t, jnp.pad(above, ((0, 0), (0, 1))) + jnp.pad(below, ((0, 0), (1, 0)))


def _merged(x: Array, w: Array) -> tuple[Array, Array]:
    """The fit of each row, and which entries share a pool with the one before, by divide and conquer.

    The fits of two halves differ from that of the whole by one pool, at the level where the imbalance is 0.
    """
    rows, n = x.shape
    if n == 1:
        return x, jnp.zeros(x.shape, bool)
    half, left = (n + 1) // 2, np.arange(n) < (n + 1) // 2
    # An entry with no weight, above all others, evens the length and joins no pool.
    even = (jnp.pad(a, ((0, 0), (0, n % 2)), constant_values=c) for a, c in ((x, x.max()), (w, 0)))
    fit, joined = (a.reshape(rows, -1)[:, :n] for a in _merged(*(a.reshape(-1, half) for a in even)))
    t, imbalance = _imbalance(fit, jnp.where(left, w, -w))
    low = jnp.where(imbalance > 0, t, -jnp.inf).max(1, keepdims=True)
    high = jnp.where(imbalance < 0, t, jnp.inf).min(1, keepdims=True)
    pooled = jnp.where(left, fit >= high, fit <= low)
    mass, weight = (a[:, None] for a in sums(pooled * w * fit, pooled * w, axes=(1,)))
    level = jnp.clip(mass / nonzero(weight), low, high)
    moved = pooled | ((weight > 0) & jnp.where(left, fit > level, fit < level))  # the latter, by rounding
    joined |= pooled & jnp.pad(pooled[:, :-1], ((0, 0), (1, 0)))
    # Fused with later steps, this one would be computed again in each, and its arrays kept to the end.
    return lax.optimization_barrier((jnp.where(moved, level, fit), joined))


@jax.jit
def _pool_numbers_at_once(x: Array, w: Array) -> Array:
    """The same in log₂ n steps, with no loop."""
    return jnp.cumsum(~_merged(x[None], w[None] / w.max())[1][0], dtype=jnp.int32) - 1


def _by_pools(x: Array, w: Array | None, axis: int) -> Array:
    @functools.partial(jnp.vectorize, signature="(n),(n)->(n)")
    def fit(x: Array, w: Array) -> Array:
        in_turn, at_once = (
            functools.partial(fn, *lax.stop_gradient((x, w))) for fn in (_pool_numbers, _pool_numbers_at_once)
        )
        pool = either(in_turn, at_once)
        share = w / jax.ops.segment_sum(w, pool, len(x))[pool]
        return jax.ops.segment_sum(share * x, pool, len(x))[pool]

    w = jnp.ones_like(x) if w is None else w
    return jnp.moveaxis(fit(jnp.moveaxis(x, axis, -1), jnp.moveaxis(w, axis, -1)), -1, axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _by_means(x: Array, axis: int) -> Array:
    """Entry i is the largest, over j ≤ i, of the least mean of a run that starts at j."""

    return _written_out(x, axis)


@jax.jit(static_argnums=1)
def _written_out(x: Array, axis: int) -> Array:
    """As single slices, which XLA fuses into vector code over the other axes."""
    slices, least = jnp.split(x, x.shape[axis], axis), []
    for j, total in enumerate(slices):
        least.append(total)
        for count, entry in enumerate(slices[j + 1 :], 2):
            total = lax.add(total, entry)
            mean = lax.mul(total, np.asarray(1 / count, x.dtype))
            least[j] = lax.select(lax.lt(mean, least[j]), mean, least[j])
    fit = jnp.concatenate(least, axis)
    for power in range((len(slices) - 1).bit_length()):  # a running maximum, by doubling
        widths = [(2**power, -(2**power), 0) if k == axis else (0, 0, 0) for k in range(x.ndim)]
        earlier = lax.pad(fit, jnp.array(-jnp.inf, x.dtype), widths)
        fit = jnp.where(earlier > fit, earlier, fit)
    return fit


@_by_means.defjvp
def _(axis: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    return jax.jvp(lambda x: _by_pools(x, None, axis), primals, tangents)


def isotonic(x: Array, weights: Array | None, axis: int) -> Array:
    return _by_means(x, axis) if weights is None and x.shape[axis] <= _SHORT else _by_pools(x, weights, axis)
