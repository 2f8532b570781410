"""Between the user's terms and the solvers': points, sets, duals and distances."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxbap.inputs import Layout
from jaxbap.numerics import any_true, constant, eps, length, map_stacked, norm, tree_map
from jaxbap.problem.block import Block
from jaxbap.problem.geometry import Geometry, Scaling
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.stacks import Stack
from jaxbap.problem.tolerance import Tolerance
from jaxbap.sets.base import BuiltIn, ConvexSet, Form
from jaxbap.sets.entrywise import Bounds
from jaxbap.sets.maps import Select, apply, transpose


class _Rescaled(BuiltIn):
    """{z : scale·z + offset in set}."""

    set: ConvexSet
    scale: Array
    offset: Array | None

    def _project(self, x: Array, hint: Array | None = None) -> Array:
        hint = None if hint is None else self.scale * hint
        if self.offset is None:
            return self.set._project(self.scale * x, hint) * (1 / self.scale)
        moved = self.scale * x + self.offset
        return x - (moved - self.set._project(moved, hint)) * (1 / self.scale)  # exactly x if it is inside


class Coordinates(eqx.Module):
    """The change of variables for one point: the metric, each set's scaling, and a unit of length.

    The unit is a power of two near the size of the solution, so that squares stay in range at any scale.
    """

    stacks: tuple[Stack, ...]
    geometry: Geometry
    forms: tuple[Form, ...]
    layout: Layout = eqx.field(static=True)
    reach: Array  # how far from the origin the sets force the solution to be, roughly
    largest: Array  # of the point's entries; infinite if one is NaN
    unit: Array

    def __init__(self, point: Array, stacks: tuple[Stack, ...], geometry: Geometry, layout: Layout) -> None:
        def form(convex_set: ConvexSet, scaling: Scaling) -> Form:
            form = convex_set._form(jnp.zeros(layout.shape, layout.dtype))
            return form._replace(core=form.core._prepared(scaling.factors))

        def reach(_: ConvexSet, form: Form, scaling: Scaling) -> Array:
            origin = self._image(form) + (0 if form.offset is None else form.offset)
            gap = (form.core._near(origin) - origin) / self._gain(form, scaling)
            return jnp.max(jnp.abs(gap).ravel() * (scaling.rows.ravel() > 0), initial=0)

        self.stacks, self.geometry, self.layout = stacks, geometry, layout
        self.forms = tuple(stack.map(form, s) for stack, s in zip(stacks, geometry.scalings, strict=True))
        reaches = [stack.map(reach, *constant(parts)) for stack, *parts, _ in self._parts()]
        self.reach = jnp.concatenate(reaches).max()
        self.largest = jnp.max(jnp.where(jnp.isnan(point), jnp.inf, jnp.abs(lax.stop_gradient(point))))
        size = jnp.maximum(self.largest, self.reach)
        limit = jnp.finfo(layout.dtype).maxexp - 3
        exponent = jnp.frexp(jnp.where(jnp.isfinite(size), size, 0))[1].clip(-limit, limit)
        self.unit = jnp.ldexp(jnp.ones_like(size), exponent)

    def _parts(self) -> Any:
        return zip(self.stacks, self.forms, self.geometry.scalings, self.geometry.blocks, strict=True)

    def _image(self, form: Form, depth: int | None = None) -> Array:
        """Zeros in the image of the form's first `depth` maps."""
        x = jax.ShapeDtypeStruct(self.layout.shape, self.layout.dtype)
        return jnp.zeros_like(jax.eval_shape(lambda x: apply(form.maps[:depth], x), x))

    def _gain(self, form: Form, scaling: Scaling) -> Array:
        return scaling.gain.reshape(self._image(form).shape) if scaling.rows.ndim else scaling.gain

    def problem(self, point: Array, tolerance: Tolerance) -> Problem:
        """The problem of projecting the flat `point`."""

        def scaled(convex_set: ConvexSet, form: Form, scaling: Scaling) -> tuple[ConvexSet, Array, Array]:
            """The set S for the scaled L, whether its parameters are valid, and whether it is empty."""
            valid = constant(convex_set)._valid() & constant(form.core)._valid() & scaling.valid
            image, scale = self._image(form), self.unit * self._gain(form, scaling)
            offset = image if form.offset is None else form.offset
            if not isinstance(form.core, Bounds):
                return _Rescaled(form.core, scale, form.offset), valid, jnp.array(False)
            lower, upper = ((bound - offset) / scale for bound in (form.core.lower, form.core.upper))
            empty = any_true((scaling.rows.ravel() == 0) & ((lower > 0) | (upper < 0)).ravel())
            if scaling.whitening is not None:
                mismatch = length(scaling.whitening.mismatch(lax.stop_gradient(upper).ravel()))
                lower = upper = jnp.inner(upper.ravel(), scaling.whitening.W)
                empty |= mismatch > 0.5 * eps(upper) ** 0.45 * (1 + length(constant(upper)))
            return Bounds(lower, upper), valid, empty

        metric = self.geometry.metric
        valid = jnp.isfinite(self.largest) & metric.valid
        blocks, empties = [], []
        for stack, form, scaling, block in self._parts():
            convex_set, sound, empty = stack.map(scaled, form, scaling)
            if block.polyhedral:
                convex_set = tree_map(lambda bound, block=block: bound.reshape(block.shape), convex_set)
            blocks.append(dataclasses.replace(block, set=convex_set))
            empties.append(empty)
            valid &= sound.all()
        point = jnp.where(jnp.isfinite(point), point, 0) / self.unit
        given = length(constant(point))
        size = jnp.maximum(given, self.reach / self.unit / metric.stretch)
        norms = [s.whitening.norm for s in self.geometry.scalings if s.whitening is not None]
        condition = jnp.concatenate([jnp.ones(1, point.dtype), *norms]).max()
        d = apply(metric.into, point)
        tolerance = constant(tolerance._replace(atol=tolerance.atol / self.unit))
        return Problem(
            d,
            tuple(blocks),
            given,
            size,
            metric.stretch,
            condition,
            tolerance,
            valid,
            jnp.concatenate(empties),
        )

    def point(self, x: Array) -> Array:
        """The solvers' x as the user's flat point."""
        return apply(self.geometry.metric.back, x) * self.unit

    def distance(self, value: Array) -> Array:
        """A length of the solvers' as one in the user's metric."""
        return value * self.unit * jnp.sqrt(self.geometry.metric.weight)

    def violation(self, problem: Problem, x: Array) -> Array:
        """The largest distance from x to a set, or to a row of one."""

        def largest(block: Block, scaling: Scaling) -> Array:
            gaps = block.apply(x) - block.project(block.apply(x))
            if block.polyhedral and any(stage.mixes for stage in block.maps) and scaling.whitening is None:
                return jnp.max(
                    jnp.abs(gaps).reshape(len(block.owners), -1 if gaps.size else 0).T * scaling.spread,
                    initial=0,
                )
            return jnp.max(map_stacked(norm, len(block), gaps), initial=0)

        return self.distance(jnp.stack(list(map(largest, problem.blocks, self.geometry.scalings))).max())

    def blur(self, y: Duals) -> Array:
        """The rounding in projections onto active sets that lie far from the origin."""

        def remoteness(_: ConvexSet, form: Form, scaling: Scaling, y: Array) -> Array:
            far = form.core._remoteness() + (0 if form.offset is None else norm(form.offset))
            return jnp.where(any_true(y != 0), far / scaling.gain, 0)

        parts = zip(self._parts(), y, strict=True)
        found = [
            s.map(remoteness, form, scaling, u) for (s, form, scaling, b), u in parts if not b.polyhedral
        ]
        return jnp.concatenate([jnp.zeros(1, self.unit.dtype), *found]).max() * eps(self.unit) / self.unit

    def duals(self, y: Duals) -> tuple[Any, ...]:
        """The solvers' duals as the user's, stack by stack."""

        def outward(_: ConvexSet, form: Form, scaling: Scaling, y: Array) -> Any:
            y = y if scaling.whitening is None else y @ scaling.whitening.W
            y = y.reshape(self._image(form).shape) / self._gain(form, scaling)
            rest, shape = form.maps[form.dual_depth :], self._image(form, form.dual_depth).shape
            y = transpose(lambda x: apply(rest, x), shape, y * (self.unit * self.geometry.metric.weight))
            return y if form.dual_depth else self.layout.split(y.ravel())

        def by_set(y: Array, block: Block, count: int) -> Array:
            return y.reshape(count, len(block) // count) if y.ndim == 1 else y

        parts = zip(self._parts(), y, strict=True)
        return tuple(
            s.map(outward, form, scaling, by_set(u, b, len(s))) for (s, form, scaling, b), u in parts
        )

    def start(self, duals: tuple[Any, ...]) -> Duals:
        """The user's duals as the solvers'. A stack's entry is None, or stacked as those of `duals` are."""

        def inward(_: ConvexSet, form: Form, scaling: Scaling, dual: Any) -> Array:
            like = self._image(form, form.dual_depth)
            shapes = tuple(leaf.shape for leaf in jax.tree.leaves(dual))
            expected = (like.shape,) if form.dual_depth else self.layout.shapes
            if shapes not in (expected, (like.shape,)) and (like.size, shapes) not in (
                (1, ((),)),
                (1, ((1,),)),
            ):
                found, needed = (", ".join(map(str, each)) for each in (shapes, expected))
                raise ValueError(f"init has a dual of shape {found} where this set needs {needed}")
            y = self.layout.flatten(dual).reshape(like.shape) / (self.unit * self.geometry.metric.weight)
            y, rest = jnp.where(jnp.isfinite(y), y, 0), form.maps[form.dual_depth :]
            target = apply(rest, y)
            if not all(isinstance(stage, Select) for stage in rest):  # then restᵀ u = y needs least squares
                target = cg(
                    lambda u: apply(rest, transpose(lambda x: apply(rest, x), y.shape, u)),
                    target,
                    tol=1e-6,
                    maxiter=100,
                )[0]
            y = target * self._gain(form, scaling)
            return y if scaling.whitening is None else y.ravel() @ scaling.whitening.inverse

        return [
            jnp.zeros(block.shape, self.layout.dtype)
            if dual is None
            else stack.map(inward, form, scaling, dual).reshape(block.shape)
            for (stack, form, scaling, block), dual in zip(self._parts(), duals, strict=True)
        ]
