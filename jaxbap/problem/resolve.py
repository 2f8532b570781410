"""The user's sets as plain data, settled on the host at each call: positions, programs and diagonals."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxbap.inputs import Layout, is_per_point, is_readable
from jaxbap.numerics import replaced
from jaxbap.sets.balls import Ellipsoid
from jaxbap.sets.base import ConvexSet
from jaxbap.sets.composite import Custom, On, Preimage
from jaxbap.tracing.functions import trace_function


def signature(tree: Any) -> Any:
    """Equal for trees that differ only in the values of their arrays."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, *((a.shape, eqx.is_inexact_array(a)) if eqx.is_array(a) else a for a in leaves)


def _part(layout: Layout, shape: tuple[int, ...]) -> Layout:
    return Layout.of(jax.ShapeDtypeStruct(shape, layout.dtype))


def _traced_map(fn: Any, layout: Layout) -> Any:
    def as_one_array(x: Array) -> Array:
        image = fn(x)
        return jnp.asarray(image if eqx.is_array(image) else ravel_pytree(image)[0], x.dtype)

    return trace_function(as_one_array, fn, jax.ShapeDtypeStruct(layout.shape, layout.dtype))


def resolved(convex_set: ConvexSet, layout: Layout, traces: dict[Any, Any]) -> ConvexSet:
    """The set on points of `layout`. `traces` holds the programs of functions, which sets may share."""
    match convex_set:
        case On():
            entries = convex_set._entries(layout)
            inner = resolved(convex_set.set, _part(layout, entries.index.shape), traces)
            return replaced(convex_set, where=entries, set=inner)
        case Preimage(A=A):
            if callable(A):
                key: Any = id(A), layout.shape
                A = traces[key] = traces.get(key) or _traced_map(A, layout)
            image = A.shape if callable(A) else A.value.shape[1:2] if is_per_point(A) else A.shape[:1]
            return replaced(convex_set, A=A, set=resolved(convex_set.set, _part(layout, image), traces))
        case Custom(fn=fn):
            key = id(fn), (layout.shape, signature(convex_set.params))
            traces[key] = traces.get(key) or convex_set._traced(layout).fn
            return replaced(convex_set, fn=traces[key])
        case Ellipsoid(Q=Q) if not is_per_point(Q) and Q.shape == (layout.size,) * 2 and is_readable(Q):
            Q = jax.device_get(Q)
            if np.count_nonzero(Q != 0) == np.count_nonzero(Q.diagonal()):
                return replaced(convex_set, Q=Q.diagonal())
    return convex_set
