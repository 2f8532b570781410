"""All that depends only on the problem's matrices: scaling and factorisations, done once for a batch."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import Layout
from jaxbap.numerics import constant, largest_eigenvalue, nonzero, norm, power_of_two, replaced
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.metric import Metric, factorise_metric
from jaxbap.problem.stacks import Stack
from jaxbap.problem.whitening import Whitening, whiten
from jaxbap.sets.base import ConvexSet, Form, Nature, Polyhedral, Weighted
from jaxbap.sets.composite import is_linear
from jaxbap.sets.inequalities import Inequalities
from jaxbap.sets.maps import (
    Function,
    Maps,
    Matrix,
    Reshape,
    Scale,
    Select,
    Sparse,
    apply,
    densify,
    row_norms,
    transpose,
    unsliced,
)
from jaxbap.sets.penalty import Penalty

# Linear sets become dense rows up to these numbers of entries.
ALWAYS_DENSE = 2**18
_DENSE_IF_GIVEN_SO = 2**24


class Scaling(NamedTuple):
    """How each set of a stack was brought to ‖L‖ ≤ 1: L = whitening · maps / (rows · spread)."""

    rows: Array  # the length of each row, or one number for all if the set needs that; may be 0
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


def squared_norm(fn: Any, size: int, dtype: Any) -> Array:
    """An upper estimate of ‖fn‖². The solvers tolerate one that is a quarter too low."""
    return 1.02 * nonzero(largest_eigenvalue(lambda v: transpose(fn, (size,), fn(v)), size, dtype))


def _dense_rows(maps: Maps, x: Array, copies: int, keep_sparse: bool) -> Array | None:
    """The matrix of `maps`, or None if it should not be formed."""
    image = jax.eval_shape(lambda x: apply(maps, x), x)
    entries = copies * image.size * x.size
    *first, last = maps
    if keep_sparse and any(stage.mixes and not _is_dense(stage) for stage in maps):
        return None
    if isinstance(last, Matrix) and _is_dense(last):
        if entries > max(_DENSE_IF_GIVEN_SO, copies * last.A.size):
            return None
        rows = last.A.reshape(image.size, last.A.shape[-1])
        return jax.vmap(lambda a: transpose(lambda x: apply(tuple(first), x).ravel(), x.shape, a))(rows)
    if entries > (_DENSE_IF_GIVEN_SO if any(map(_is_dense, maps)) else ALWAYS_DENSE):
        return None
    return densify(lambda x: apply(maps, x), x.size, image.shape, x.dtype)


class _Normalised(NamedTuple):
    maps: Maps
    scaling: Scaling
    kind: Kind
    nature: Nature
    core: type
    penalty: Penalty | None


def _normalise(
    convex_set: ConvexSet, shared: Maps, x: Array, dense_rows: Any, rounding: float
) -> _Normalised:
    """One set's L. `shared` undoes the metric, and comes before the result's maps if its kind is GENERAL."""
    form = convex_set._form(apply(shared, x))
    maps, entrywise, factors = shared + form.maps, form.entrywise, form.core._factorise()
    core = type(form.core._prepared(factors))
    penalty = form.penalty and replaced(form.penalty, weight=None)
    mixes = any(stage.mixes for stage in maps)
    one, valid = jnp.ones((), x.dtype), jnp.array(True)
    if any(isinstance(unsliced(stage), Function) for stage in maps):
        valid = is_linear(lambda x: apply(constant(maps), x), x.size, x.dtype)
    for stage in map(unsliced, maps):
        if isinstance(stage, Select) and stage.valid is not None:
            valid &= stage.valid
    scaling = Scaling(one, one, None, factors, valid)

    if entrywise and mixes and (A := dense_rows(maps)) is not None:
        rows = lax.stop_gradient(norm(A, axis=1))
        if not form.equality or len(A) <= 1:
            scaling = scaling._replace(rows=rows)
            return _Normalised(
                (Matrix(A / scaling.gain[:, None]),), scaling, Kind.ROWS, form.nature, core, penalty
            )
        scaling = scaling._replace(rows=jnp.where(rows > 0, power_of_two(rows), 0))  # scales without rounding
        A, whitening = whiten(A / scaling.gain[:, None], rounding)
        return _Normalised(
            (Matrix(A),), scaling._replace(whitening=whitening), Kind.ORTHONORMAL, form.nature, core, penalty
        )

    weighted = len(shared) > 1
    if not mixes and (not weighted or entrywise or (issubclass(core, Weighted) and not penalty)):
        # The set takes up the weights, and L only picks entries.
        scaling = scaling._replace(rows=row_norms(maps, x)) if weighted else scaling
        nature = Nature.PLAIN if weighted and not entrywise else form.nature
        kind = Kind.ORTHONORMAL if form.maps else Kind.DIRECT
        return _Normalised((shared[-1], *form.maps), scaling, kind, nature, core, penalty)

    rows = row_norms(constant(maps), x)
    scaling = scaling._replace(rows=rows if entrywise else jnp.max(rows, initial=0))
    if mixes:
        squared = squared_norm(lambda x: apply(constant(maps), x) / scaling.gain, x.size, x.dtype)
        scaling = scaling._replace(spread=jnp.sqrt(squared))
    return _Normalised(
        (*form.maps, Scale(1 / scaling.gain)), scaling, Kind.GENERAL, form.nature, core, penalty
    )


def _inequalities(form: Form, layout: Layout) -> int:
    """How many a smooth core has; for a polyhedral one, the rows with several entries among its pieces."""
    if not isinstance(form.core, Polyhedral):
        return form.core.fn.result.size if isinstance(form.core, Inequalities) else 1
    image = form.image(layout)
    pieces: Any = form.core._pieces(image)
    return sum([apply(piece.maps, image).size for piece in pieces if piece.maps])


def measure(
    stacks: tuple[Stack, ...], W: Array | None, layout: Layout, keep_sparse: bool, rounding: float
) -> Geometry:
    """The geometry of the sets, whose data are known to `rounding`.

    Reads no parameter but those of `ConvexSet._matrices`.
    """
    metric = factorise_metric(W, layout)
    shared, x = (*metric.back, Reshape(layout.shape)), jnp.zeros(layout.size, layout.dtype)

    def block(stack: Stack) -> tuple[Block, Scaling]:
        def dense_rows(maps: Maps) -> Array | None:
            return _dense_rows(maps, x, len(stack), keep_sparse)

        maps, scaling, kind, nature, core, penalty = stack.map(
            lambda s: _normalise(s, shared, x, dense_rows, rounding)
        )
        start, joint = shared if kind is Kind.GENERAL else (), jnp.ones((), x.dtype)
        if kind is Kind.ROWS:
            A = maps[0].A.reshape(-1, x.size)
            maps, shape = (Matrix(A),), A.shape[:1]
            if len(A) > 1:
                joint = squared_norm(lambda x: lax.stop_gradient(A) @ x, x.size, x.dtype)
        else:
            shape = jax.eval_shape(lambda: stack.map(lambda _, maps: apply(start + maps, x), maps)).shape
        block = Block(start, maps, None, joint, kind, shape, x.size, stack.indices, nature, core, 0, penalty)
        rows = block.size * (block.polyhedral and kind is not Kind.DIRECT)
        if block.smooth or (block.polyhedral and not block.linear):
            rows += len(block) * stack.map(lambda s: _inequalities(s._form(apply(shared, x)), layout))
        return dataclasses.replace(block, rows=rows), scaling

    blocks, scalings = zip(*map(block, stacks), strict=True)
    return Geometry(metric, blocks, scalings)
