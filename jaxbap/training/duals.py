"""Duals in an optimiser's state. That of a set on a part of the parameters is kept only on that part."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbap.inputs import Layout, is_traced
from jaxbap.sets.base import ConvexSet
from jaxbap.sets.composite import On, Preimage, layers
from jaxbap.sets.each import Each
from jaxbap.sets.entrywise import Box, FixedEntries, NonNegative
from jaxbap.sets.linear import Affine, Halfspace, Halfspaces, Hyperplane, Polyhedron
from jaxbap.sets.soft import Soft

_LINEAR = Affine, Halfspace, Halfspaces, Hyperplane, Polyhedron


def _is_partial(convex_set: ConvexSet) -> bool:
    return _is_partial(convex_set.set) if isinstance(convex_set, Soft | Each) else isinstance(convex_set, On)


def support(convex_set: Any, layout: Layout) -> Any:
    """The flat positions, in order, of the entries that a set with `On` acts on. None for other sets."""
    if not _is_partial(convex_set):
        return None
    if isinstance(convex_set, Soft):
        return support(convex_set.set, layout)
    layout = layout.in_precision(layout.dtype, is_complex=False)
    if isinstance(convex_set, Each):
        shape = convex_set._slice(layout.shape)
        slices = np.moveaxis(np.arange(layout.size, dtype=np.int32).reshape(layout.shape), convex_set.axis, 0)
    else:
        slices = convex_set._entries(layout).index[None]
        shape = slices.shape[1:]
    inner = support(convex_set.set, layout.part(shape))
    xp = jnp if is_traced((slices, inner)) else np
    return xp.sort(slices if inner is None else xp.take(slices.reshape(len(slices), -1), inner, 1), None)


def _vector(tree: Any) -> jax.Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])


def is_packed(dual: Any, index: Any) -> bool:
    return index is not None and eqx.is_array(dual) and dual.shape == index.shape


@jax.jit
def packed(dual: Any, index: Any) -> jax.Array:
    """The entries of a dual that is shaped like the point, on its set's support."""
    return _vector(dual)[index]


@eqx.filter_jit
def unpacked(dual: jax.Array, index: Any, layout: Layout) -> Any:
    """The inverse of `packed`."""
    flat = jnp.zeros(layout.seen.size, dual.dtype).at[index].set(dual)
    return layout.in_precision(layout.dtype, is_complex=False).split(flat)


def mirrors_params(convex_set: ConvexSet, compact: bool) -> bool:
    """Whether the state's dual for this set is shaped like the parameters. If not, it is one array."""
    if _is_partial(convex_set):
        return not compact
    if isinstance(convex_set, Soft):  # which has a multiplier for each row, or else measures the distance
        by_rows = isinstance(layers(convex_set)[-1], (*_LINEAR, Box, FixedEntries, NonNegative))
        return not by_rows or mirrors_params(convex_set.set, compact)
    return not isinstance(convex_set, (*_LINEAR, Preimage))
