"""Huge entries of the point that a bound holds, such as masked scores.

A projection does not move when a normal shrinks. So such an entry is pulled in to the scale of the others,
and the answer is exact if the entry then ends on its bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import nonzero
from jaxbap.problem.coordinates import MeasuredSets, Member
from jaxbap.problem.problem import Duals
from jaxbap.sets.base import Polyhedral
from jaxbap.sets.entrywise import Bounds
from jaxbap.sets.maps import Function, Map, Matrix, Sliced, Sparse, apply, unsliced

GAP = 100.0  # an entry is huge if it is this many times farther beyond its bound than the others are large
_PULL = 4.0  # it is left this many times their size beyond, which the other duals rarely outweigh


class _Rows(NamedTuple):
    """One set's rows that have a single entry, as bounds on that entry. The other rows bound nothing."""

    entry: Array | None  # None if row i is entry i
    coefficient: Array
    lower: Array
    upper: Array


def _pattern(stage: Map) -> Map:
    if not isinstance(stage, Matrix):
        return Sliced(_pattern(stage.stage)) if isinstance(stage, Sliced) else stage
    A = stage.A
    if isinstance(A, Sparse):
        return Matrix(Sparse((A.data != 0).astype(A.data.dtype), A.rows, A.columns, A.shape))
    return Matrix((A != 0).astype(A.dtype))


def _single_rows(sets: MeasuredSets, member: Member) -> _Rows | None:
    form, layout = member.form, sets.layout
    core = form.core
    if isinstance(core, Polyhedral):
        core = next((piece.core for piece in core._pieces(member.image) if not piece.maps), core)
    functions = any(isinstance(unsliced(stage), Function) for stage in form.maps)
    if not isinstance(core, Bounds) or functions or form.penalty is not None:
        return None
    ones = jnp.ones(layout.shape, layout.dtype)
    lower, upper = core.lower - member.offset, core.upper - member.offset
    if not form.maps:
        return _Rows(None, ones, lower, upper)
    if layout.size > 2 ** jnp.finfo(layout.dtype).nmant:  # the floats below would not tell positions apart
        return None
    pattern = tuple(map(_pattern, form.maps))
    single, a = apply(pattern, ones) == 1, apply(form.maps, ones)
    entry = apply(pattern, jnp.arange(layout.size, dtype=layout.dtype).reshape(layout.shape))
    lower, upper = (jnp.where(a > 0, u, v) / nonzero(a) for u, v in ((lower, upper), (upper, lower)))
    return _Rows(
        (entry * single).astype(jnp.int32),
        a,
        jnp.where(single, lower, -jnp.inf),
        jnp.where(single, upper, jnp.inf),
    )


class Masks(NamedTuple):
    """The bounds on single entries that the sets imply."""

    rows: list[_Rows | None]  # by stack
    lower: Array
    upper: Array

    @classmethod
    def of(cls, sets: MeasuredSets) -> "Masks | None":
        """None if there are none, or if a metric couples the entries."""
        rows = sets.map(lambda member: _single_rows(sets, member))
        if all(r is None for r in rows) or any(stage.mixes for stage in sets.geometry.metric.into):
            return None
        upper = jnp.full(sets.layout.size, jnp.inf, sets.layout.dtype)
        lower = -upper
        for r in filter(None, rows):
            if r.entry is None:
                lower, upper = (
                    jnp.maximum(lower, r.lower.max(0).ravel()),
                    jnp.minimum(upper, r.upper.min(0).ravel()),
                )
            else:
                lower, upper = lower.at[r.entry].max(r.lower), upper.at[r.entry].min(r.upper)
        return cls(rows, lower, upper)

    def held(self, point: Array) -> Array:
        """Where each entry is if its bounds hold it."""
        return jnp.where(point < self.lower, self.lower, jnp.where(point > self.upper, self.upper, point))

    def pulled(self, point: Array, reach: Array, leeway: Array) -> Array:
        """The point with its huge entries pulled in. `leeway`, at least 1, multiplies the others' size."""
        inside = self.held(point)
        excess = jnp.abs(point - inside)
        size = jnp.maximum(
            jnp.maximum(jnp.abs(inside).max(), reach), jnp.where(jnp.isinf(excess.min()), 1, excess.min())
        )
        size = leeway * jnp.where(size > 0, size, jnp.where(excess > 0, excess, jnp.inf).min().clip(max=1))
        cap = _PULL * jnp.maximum(size, jnp.where(excess <= GAP * size, excess, 0).max())
        return jnp.where(
            excess > jnp.maximum(cap, GAP * size), inside + jnp.sign(point - inside) * cap, point
        )

    def restore(self, duals: Duals, force: Array) -> Duals:
        """Add the `force` that was taken off each entry to the duals of the rows that hold it."""

        def at(values: Array, r: _Rows) -> Array:
            return values.reshape(r.lower.shape[1:]) if r.entry is None else values[r.entry]

        def holds(r: _Rows) -> Array:
            pull = at(force, r)
            return ((pull < 0) & (r.lower == at(self.lower, r))) | (
                (pull > 0) & (r.upper == at(self.upper, r))
            )

        holders = jnp.zeros_like(force)
        for r in filter(None, self.rows):
            holders = (
                holders + holds(r).sum(0).ravel() if r.entry is None else holders.at[r.entry].add(holds(r))
            )
        share = force / nonzero(holders)
        return [
            y if r is None else y + jnp.where(holds(r), at(share, r) / r.coefficient, 0)
            for y, r in zip(duals, self.rows, strict=True)
        ]
