"""Sets whose projections depend on the order of the entries."""

import functools
import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import count, parameter
from jaxbap.numerics import nonzero, sums
from jaxbap.sets.base import BuiltIn, check_fits, finite, non_negative


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def shrink_to_total(x: Array, total: Array, hint: Array, axes: tuple[int, ...]) -> Array:
    """max(x − t, 0), with the t that makes it sum to `total` over `axes`. max(hint) is a guess of t.

    The sum is convex and piecewise linear in t, so after its first step Newton's method climbs to the
    root and ends there. That is several times faster than sorting. Measuring from the largest entry keeps
    the digits that matter when x is much larger than `total`.
    """
    lowest = jnp.array(-jnp.inf, x.dtype)
    tops = lax.reduce((x, hint), (lowest, lowest), lambda a, b: tuple(map(jnp.maximum, a, b)), axes)
    top, guess = (jnp.expand_dims(value, axes) for value in tops)
    size = math.prod(x.shape[axis] for axis in axes)

    def newton(t: Array) -> tuple[Array, Array]:
        kept = x - top >= t
        mass, number = sums(jnp.where(kept, x - top, 0), kept.astype(x.dtype), axes=axes)
        number = jnp.expand_dims(number, axes)
        return (jnp.expand_dims(mass, axes) - total) / number, number

    def climb(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        t, before, _ = carry
        higher, number = newton(t)
        return jnp.maximum(t, higher), number, jnp.any((number != before) & (higher > t))

    start = (*newton(jnp.clip(guess - top, -total, -total / size)), jnp.array(True))
    return jnp.maximum(x - top - lax.while_loop(lambda carry: carry[2], climb, start)[0], 0)


@shrink_to_total.defjvp
def _(axes: tuple[int, ...], primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, total, hint), (dx, dtotal, _) = primals, tangents
    result = shrink_to_total(x, total, hint, axes)
    kept = ((result > 0) | (x == x.max(axes, keepdims=True))).astype(x.dtype)
    number = kept.sum(axes, keepdims=True)
    centred = dx - (kept * dx).sum(axes, keepdims=True) / number
    return result, kept * ((total > 0) * centred + dtotal / number)


def _check_axis(axis: int, shape: tuple[int, ...]) -> None:
    if not -len(shape) <= axis < len(shape):
        raise ValueError(f"axis is {axis}, but the point has shape {shape}")


class Simplex(BuiltIn):
    """x ≥ 0 and Σx = total, over the whole point or along `axis`. With an axis, `total` may vary by slice.

    >>> bap.Simplex(axis=1).project([[1, 1], [3, 0]]).tolist()
    [[0.5, 0.5], [1.0, 0.0]]
    """

    total: Array
    axis: int | None = eqx.field(static=True)
    _rules: ClassVar = (non_negative("total"), finite("total"))
    _aligned: ClassVar = True

    def __init__(self, total: Any = 1.0, axis: int | None = None) -> None:
        self.total = parameter(total, "Simplex: total")
        self.axis = None if axis is None else count(axis, "Simplex: axis", least=-64)
        self._enforce()

    def _slices(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The axes that are summed, and the shape of the sums."""
        axes = tuple(range(len(shape))) if self.axis is None else (self.axis % len(shape),)
        return axes, tuple(size for axis, size in enumerate(shape) if axis not in axes)

    def _check(self, shape: tuple[int, ...]) -> None:
        if self.axis is not None:
            _check_axis(self.axis, shape)
        check_fits(self._slices(shape)[1], "the sums", total=self.total)

    def _project(self, x: Array, hint: Array | None = None) -> Array:
        axes, shape = self._slices(x.shape)
        total = jnp.expand_dims(jnp.broadcast_to(self.total, shape), axes)
        return shrink_to_total(x, total, jnp.zeros_like(x) if hint is None else hint, axes)

    def _near(self, x: Array) -> Array:
        return jnp.full_like(x, self.total.mean() * math.prod(self._slices(x.shape)[1]) / x.size)


def _pools(x: Array) -> Array:
    """For each entry of a vector, the number of its pool in the isotonic fit (pool adjacent violators)."""
    n = len(x)

    def step(_: int, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        # A stack of pools, of which `top` is open; each step merges two pools or opens the next.
        means, starts, top, read = carry
        merge = (top > 0) & (means[top - 1] > means[top])
        push = ~merge & (read < n)
        share = (read - starts[top]).astype(x.dtype) / nonzero(read - starts[top - 1])
        merged = means[top - 1] + share * (means[top] - means[top - 1])
        top = top + push - merge
        at = jnp.where(merge | push, top, n)
        means = means.at[at].set(jnp.where(merge, merged, x[read % n]), mode="drop")
        return means, starts.at[jnp.where(push, top, n)].set(read, mode="drop"), top, read + push

    _, starts, top, _ = lax.fori_loop(0, 2 * n - 2, step, (x, jnp.zeros(n, jnp.int32), *jnp.int32([0, 1])))
    first = jnp.zeros(n, jnp.int32).at[jnp.where(jnp.arange(n) <= top, starts, n)].set(1, mode="drop")
    return jnp.cumsum(first) - 1


class Monotone(BuiltIn):
    """Entries that never fall (or never rise) along `axis`.

    >>> bap.Monotone().project([1, 3, 2]).tolist()
    [1.0, 2.5, 2.5]
    """

    axis: int = eqx.field(static=True)
    increasing: bool = eqx.field(static=True)

    def __init__(self, axis: int = -1, increasing: bool = True) -> None:
        self.axis = count(axis, "Monotone: axis", least=-64)
        self.increasing = bool(increasing)

    def _check(self, shape: tuple[int, ...]) -> None:
        _check_axis(self.axis, shape)

    def _project(self, x: Array, hint: Array | None = None) -> Array:
        def fit(v: Array) -> Array:
            pool = _pools(lax.stop_gradient(v if self.increasing else -v))
            totals, sizes = (jax.ops.segment_sum(a, pool, len(v)) for a in (v, jnp.ones_like(v)))
            return totals[pool] / sizes[pool]

        return jnp.apply_along_axis(fit, self.axis, x)

    def _near(self, x: Array) -> Array:
        return jnp.zeros_like(x)
