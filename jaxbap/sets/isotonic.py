"""Isotonic regression: the nearest array whose entries never fall along an axis."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap._jax.platforms import either

_SHORT = 24  # up to this length, n² steps of plain arithmetic beat the 2n branching steps of the stack
_LARGEST_TABLE = 1024  # its side: an accelerator then holds a million means for each vector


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


def _pool_numbers_at_once(x: Array, w: Array) -> Array:
    """The same from a table of the means of all runs, by the formula of `_by_means`."""
    ahead = jnp.arange(len(x)) >= jnp.arange(len(x))[:, None]
    mass, weight = (jnp.cumsum(jnp.where(ahead, a, 0), axis=1) for a in (w * x, w))
    fit = lax.cummax(jnp.where(ahead, mass / weight, jnp.inf).min(1))
    return jnp.cumsum(jnp.diff(fit, prepend=fit[:1]) > 0, dtype=jnp.int32)


def _by_pools(x: Array, w: Array | None, axis: int) -> Array:
    @functools.partial(jnp.vectorize, signature="(n),(n)->(n)")
    def fit(x: Array, w: Array) -> Array:
        in_turn, at_once = (
            functools.partial(fn, *lax.stop_gradient((x, w))) for fn in (_pool_numbers, _pool_numbers_at_once)
        )
        pool = either(in_turn, at_once) if len(x) <= _LARGEST_TABLE else in_turn()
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
