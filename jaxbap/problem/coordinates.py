"""Between the user's terms and the solvers': points, sets, duals and distances."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import Layout
from jaxbap.numerics import any_true, constant, length, map_stacked, norm, power_of_two, replaced, tree_map
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.geometry import Geometry, Scaling
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.rescaled import Rescaled, rescaled_bounds
from jaxbap.problem.stacks import Stack
from jaxbap.problem.tolerance import Tolerance
from jaxbap.sets.base import ConvexSet, Form
from jaxbap.sets.entrywise import Bounds
from jaxbap.sets.maps import apply

_HEADROOM = 2.0**30  # for a single projection, whose answer may be as far below the point as floats allow


class Member(eqx.Module):
    """One set of a stack, with its scaling."""

    set: ConvexSet
    form: Form
    scaling: Scaling
    image: Array  # zeros in the image of the form's maps

    @property
    def gain(self) -> Array:
        return self.scaling.gain.reshape(self.image.shape) if self.scaling.rows.ndim else self.scaling.gain

    @property
    def offset(self) -> Array:
        return self.image if self.form.offset is None else self.form.offset

    def penalty(self, unit: Any, metric: Array) -> Any:
        """In the solvers' units, with a weight for each entry."""
        if self.form.penalty is None:
            return None
        scaled = self.form.penalty.rescaled(self.gain, unit, metric)
        return replaced(scaled, weight=scaled.weight + self.image)


class MeasuredSets(eqx.Module):
    """One point's sets, with their geometry."""

    stacks: tuple[Stack, ...]
    geometry: Geometry
    layout: Layout = eqx.field(static=True)

    def map(self, fn: Callable[..., Any], *by_stack: Any) -> list[Any]:
        """`fn(member, ...)` for each set. Arguments and results are lists by stack, of stacked arrays."""

        def on_set(convex_set: ConvexSet, scaling: Scaling, *others: Any) -> Any:
            form = convex_set._form(jnp.zeros(self.layout.shape, self.layout.dtype))
            form = form._replace(core=form.core._prepared(scaling.factors))
            return fn(Member(convex_set, form, scaling, form.image(self.layout)), *others)

        parts = zip(self.stacks, self.geometry.scalings, *by_stack, strict=True)
        return [stack.map(on_set, *others) for stack, *others in parts]

    def reach(self) -> Array:
        """How far from the origin the sets force the solution to be, roughly. 0 if they hold the origin."""

        def reach(member: Member) -> Array:
            gap = (member.form.core._near(member.offset) - member.offset) / member.gain
            if member.form.penalty is not None:
                gap = member.penalty(1, self.geometry.metric.weight).kept(gap)
            return jnp.max(jnp.abs(gap).ravel() * (member.scaling.rows.ravel() > 0), initial=0)

        return jnp.concatenate(constant(self).map(reach)).max()


class Coordinates(eqx.Module):
    """The change of variables for one point: the metric, each set's scaling, and a unit of length.

    The unit is a power of two near the size of the solution, so that squares stay in range at any scale.
    """

    sets: MeasuredSets
    given: Array  # the flat point
    reach: Array
    unit: Array

    def __init__(self, point: Array, sets: MeasuredSets, reach: Array) -> None:
        self.sets, self.given, self.reach = sets, point, reach
        size = jnp.maximum(jnp.abs(lax.stop_gradient(point)).max(), reach)
        self.unit = power_of_two(jnp.where(jnp.isfinite(size) & (size > 0), size, 0.5))
        first, *others = sets.geometry.blocks
        if not others and len(first) == 1 and first.kind is Kind.DIRECT:
            self.unit = jnp.where(self.unit > _HEADROOM**2, self.unit / _HEADROOM, self.unit)

    def problem(
        self,
        tolerance: Tolerance,
        rounding: float,
        credit: Any = jnp.inf,
        sound: Any = True,
        unmasked: Array | None = None,
    ) -> Problem:
        """The problem of projecting the point, of whose norm the tolerance counts at most `credit`.

        It is invalid unless the other arguments of the call are `sound`. `unmasked` is the point with its
        masked entries on their bounds, if it may have any.
        """

        def scaled(member: Member) -> tuple[ConvexSet, Array, Array]:
            """The set S for the scaled L, whether its parameters are valid, and whether it is empty."""
            core, scaling = member.form.core, member.scaling
            valid = constant(member.set)._valid() & constant(core)._valid() & scaling.valid
            if not isinstance(core, Bounds) or not member.form.entrywise:
                return Rescaled(core, self.unit, member.gain, member.form.offset), valid, jnp.array(False)
            bounds = rescaled_bounds(core, self.unit * member.gain, member.offset)
            empty = jnp.array(False)
            if any(stage.mixes for stage in member.form.maps):  # only then can a row be zero
                excludes_zero = (bounds.lower > 0) | (bounds.upper < 0)
                empty = any_true((scaling.rows.ravel() == 0) & excludes_zero.ravel())
            if scaling.whitening is not None:
                b = lax.stop_gradient(bounds.upper).ravel()
                empty |= length(scaling.whitening.mismatch(b)) > 0.5 * rounding**0.45 * (1 + length(b))
                bounds = Bounds(*[jnp.inner(bounds.upper.ravel(), scaling.whitening.W)] * 2)
            return bounds, valid, empty & (member.form.penalty is None)

        def with_set(block: Block, S: ConvexSet, penalty: Any) -> Block:
            if block.linear:
                S, penalty = tree_map(lambda a: a.reshape(block.shape), (S, penalty))
            return replaced(block, set=S, penalty=penalty)

        metric, blocks, scalings = self.sets.geometry
        cores, valid, empty = zip(*self.sets.map(scaled), strict=True)
        penalties = self.sets.map(lambda member: member.penalty(self.unit, metric.weight))
        finite = jnp.isfinite(self.given)
        point = jnp.where(finite, self.given, 0) / self.unit
        given = length(constant(point))
        free = (
            given
            if unmasked is None
            else jnp.minimum(given, jnp.maximum(length(unmasked / self.unit), self.reach / self.unit))
        )
        conditions = [s.whitening.norm for s in scalings if s.whitening is not None]
        return Problem(
            d=apply(metric.into, point),
            blocks=tuple(map(with_set, blocks, cores, penalties)),
            norm=free,
            farthest=given,
            size=jnp.maximum(given, self.reach / self.unit / metric.stretch),
            credit=jnp.minimum(free, credit / self.unit),
            stretch=metric.stretch,
            condition=jnp.concatenate([jnp.ones(1, point.dtype), *conditions]).max(),
            tolerance=constant(tolerance._replace(atol=tolerance.atol / self.unit)),
            valid=~any_true(~finite) & sound & metric.valid & jnp.concatenate(valid).all(),
            empty=jnp.concatenate(empty),
            rounding=rounding,
        )

    def point(self, x: Array) -> Array:
        """The solvers' x as the user's flat point."""
        return apply(self.sets.geometry.metric.back, x) * self.unit

    def inner_point(self, x: Array) -> Array:
        """The inverse of `point`."""
        return apply(self.sets.geometry.metric.into, x / self.unit)

    def distance(self, value: Any) -> Array:
        """A length of the solvers' as one in the user's metric."""
        return value * self.unit * jnp.sqrt(self.sets.geometry.metric.weight)

    def violation(self, problem: Problem, x: Array) -> Array:
        """The largest distance from x to a hard set, or to a row of one."""

        def largest(block: Block, scaling: Scaling) -> Array:
            gaps = block.hard(block.apply(x) - block.project(block.apply(x)))
            if block.linear and any(stage.mixes for stage in block.maps) and scaling.whitening is None:
                by_set = jnp.abs(gaps).reshape(len(block.owners), -1 if gaps.size else 0)
                return jnp.max(by_set.T * scaling.spread, initial=0)
            return jnp.max(map_stacked(length, len(block), gaps), initial=0)

        return jnp.stack(list(map(largest, problem.blocks, self.sets.geometry.scalings))).max()

    def remoteness(self, y: Duals) -> Array:
        """How far from the origin the active sets lie, which magnifies the rounding in their parameters."""

        def remoteness(member: Member, y: Array) -> Array:
            if isinstance(member.form.core, Bounds):
                return jnp.zeros((), y.dtype)
            far = member.form.core._remoteness() + (0 if member.form.offset is None else norm(member.offset))
            return jnp.where(any_true(y != 0), far / member.gain.max(), 0)

        return jnp.concatenate(self.sets.map(remoteness, self._by_set(y))).max() / self.unit

    def _by_set(self, y: Duals) -> Duals:
        counts = map(len, self.sets.stacks)
        return [u.reshape(k, len(u) // k) if u.ndim == 1 else u for u, k in zip(y, counts, strict=True)]

    def duals(self, y: Duals) -> Duals:
        """The solvers' duals in the user's units. Each lies in the image of its set's maps."""

        def outward(member: Member, y: Array) -> Array:
            y = y if member.scaling.whitening is None else y @ member.scaling.whitening.W
            return (
                y.reshape(member.image.shape) / member.gain * (self.unit * self.sets.geometry.metric.weight)
            )

        return self.sets.map(outward, self._by_set(y))

    def inner_duals(self, duals: Duals) -> Duals:
        """The inverse of `duals`. What is not finite becomes 0."""

        def inward(member: Member, y: Array) -> Array:
            y = y / (self.unit * self.sets.geometry.metric.weight) * member.gain
            y = jnp.where(jnp.isfinite(y), y, 0)
            return y if member.scaling.whitening is None else y.ravel() @ member.scaling.whitening.inverse

        inner = zip(self.sets.map(inward, duals), self.sets.geometry.blocks, strict=True)
        return [y.reshape(block.shape) for y, block in inner]
