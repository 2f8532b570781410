"""All that depends only on the problem's matrices: scaling and factorisations, done once for a batch."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import Layout
from jaxbap.numerics import constant, largest_eigenvalue, nonzero, norm
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.metric import Metric, factorise_metric
from jaxbap.problem.stacks import Stack
from jaxbap.problem.whitening import Whitening, whiten
from jaxbap.sets.base import ConvexSet
from jaxbap.sets.composite import is_linear
from jaxbap.sets.entrywise import Bounds
from jaxbap.sets.maps import Function, Maps, Matrix, Reshape, Scale, Select, Sparse, apply, densify, transpose

# Linear sets become dense rows up to these numbers of entries.
_ALWAYS_DENSE = 2**18
_DENSE_IF_GIVEN_SO = 2**24


class Scaling(NamedTuple):
    """How each set of a stack was brought to ‖L‖ ≤ 1: L = whitening · maps / (rows · spread)."""

    rows: Array  # the length of each row, or for a set that is not entrywise one number; may be 0
    spread: Array
    whitening: Whitening | None
    factors: Any  # the core set's own
    valid: Array

    @property
    def gain(self) -> Array:
        return nonzero(self.rows) * self.spread


class Geometry(NamedTuple):
    metric: Metric
    blocks: tuple[Block, ...]  # without their sets
    scalings: tuple[Scaling, ...]


def _is_dense(stage: Any) -> bool:
    return isinstance(stage, Matrix) and not isinstance(stage.A, Sparse)


def _squared_norm(fn: Any, size: int, dtype: Any) -> Array:
    """An upper estimate of ‖fn‖². The solvers tolerate one that is a quarter too low."""
    return 1.02 * nonzero(largest_eigenvalue(lambda v: transpose(fn, (size,), fn(v)), size, dtype))


def _dense_rows(maps: Maps, x: Array, copies: int) -> Array | None:
    """The matrix of `maps`, or None if it should not be formed."""
    image = jax.eval_shape(lambda x: apply(maps, x), x)
    entries = copies * image.size * x.size
    *first, last = maps
    if isinstance(last, Matrix) and _is_dense(last):
        if entries > max(_DENSE_IF_GIVEN_SO, copies * last.A.size):
            return None
        rows = last.A.reshape(image.size, last.A.shape[-1])
        return jax.vmap(lambda a: transpose(lambda x: apply(tuple(first), x).ravel(), x.shape, a))(rows)
    if entries > (_DENSE_IF_GIVEN_SO if any(map(_is_dense, maps)) else _ALWAYS_DENSE):
        return None
    return densify(lambda x: apply(maps, x), x.size, image.shape, x.dtype)


def _normalise(convex_set: ConvexSet, shared: Maps, x: Array, copies: int) -> tuple[Maps, Scaling, Any]:
    """One set's own maps, scaled; their scaling; and its kind, whether it is an equality, and its core."""
    form = convex_set._form(apply(shared, x))
    maps, entrywise = shared + form.maps, isinstance(form.core, Bounds)
    mixes = any(stage.mixes for stage in maps)
    one, valid = jnp.ones((), x.dtype), jnp.array(True)
    if any(isinstance(stage, Function) for stage in maps):
        valid = is_linear(lambda x: apply(constant(maps), x), x.size, x.dtype)
    for stage in maps:
        if isinstance(stage, Select) and stage.valid is not None:
            valid &= stage.valid
    scaling = Scaling(one, one, None, form.core._factorise(), valid)
    traits = (form.equality, type(form.core))

    if entrywise and mixes and (A := _dense_rows(maps, x, copies)) is not None:
        scaling = scaling._replace(rows=lax.stop_gradient(norm(A, axis=1)))
        A = A / scaling.gain[:, None]
        if form.equality and len(A) > 1:
            whitening = whiten(A)
            return (
                (Matrix(whitening.W @ A),),
                scaling._replace(whitening=whitening),
                (Kind.ORTHONORMAL, *traits),
            )
        return (Matrix(A),), scaling, (Kind.ROWS, *traits)

    if not mixes and len(shared) == 1:
        return form.maps, scaling, (Kind.ORTHONORMAL if form.maps else Kind.DIRECT, *traits)

    rows = jnp.ones_like(x)
    for stage in constant(maps):
        rows = stage.row_norms(rows)
    scaling = scaling._replace(rows=rows if entrywise else jnp.max(rows, initial=0))
    if mixes:
        squared = _squared_norm(lambda x: apply(constant(maps), x) / scaling.gain, x.size, x.dtype)
        scaling = scaling._replace(spread=jnp.sqrt(squared))
    return (*form.maps, Scale(1 / scaling.gain)), scaling, (Kind.GENERAL, *traits)


def _block(stack: Stack, shared: Maps, x: Array) -> tuple[Block, Scaling]:
    maps, scaling, (kind, equality, core) = stack.map(lambda s: _normalise(s, shared, x, len(stack)))
    joint = jnp.ones((), x.dtype)
    if kind is Kind.ROWS:
        A = maps[0].A.reshape(-1, x.size)
        shared, maps, shape = (), (Matrix(A),), A.shape[:1]
        if len(A) > 1:
            joint = _squared_norm(lambda x: lax.stop_gradient(A) @ x, x.size, x.dtype)
    else:
        shared = () if scaling.whitening is not None else shared
        shape = jax.eval_shape(lambda: stack.map(lambda _, maps: apply(shared + maps, x), maps)).shape
    traits = {
        "polyhedral": core is Bounds,
        "equality": equality,
        "cheap": core._cheap,
        "costly": core._costly,
    }
    traits["aligned"] = core._aligned and kind is Kind.DIRECT
    return Block(shared, maps, None, joint, kind, shape, x.size, stack.indices, **traits), scaling


def measure(stacks: tuple[Stack, ...], W: Array | None, layout: Layout) -> Geometry:
    """The geometry of the sets. Reads no parameter but those of `ConvexSet._matrices`."""
    metric = factorise_metric(W, layout)
    shared, x = (*metric.back, Reshape(layout.shape)), jnp.zeros(layout.size, layout.dtype)
    blocks, scalings = zip(*(_block(stack, shared, x) for stack in stacks), strict=True)
    return Geometry(metric, blocks, scalings)


def entries(blocks: tuple[Block, ...]) -> int:
    """The number of dual variables."""
    return sum(math.prod(block.shape) for block in blocks)
