"""Between the duals that users see, as in `Solution.duals`, and those in the image of each set's maps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxbap.inputs import Layout
from jaxbap.numerics import nonzero
from jaxbap.problem.coordinates import MeasuredSets, Member
from jaxbap.problem.problem import Duals
from jaxbap.sets.base import Form
from jaxbap.sets.maps import apply, transpose


def _layout_of_dual(form: Form, layout: Layout) -> Layout:
    if not form.dual_depth:
        return layout
    shape = form.image(layout, form.dual_depth).shape
    return layout.part(shape[:-1] if form.complex_dual else shape, form.complex_dual)


def as_shown(sets: MeasuredSets, duals: Duals) -> tuple[Any, ...]:
    def shown(member: Member, y: Array) -> Any:
        layout, rest = _layout_of_dual(member.form, sets.layout), member.form.maps[member.form.dual_depth :]
        return layout.split(transpose(lambda x: apply(rest, x), layout.shape, y).ravel())

    return tuple(sets.map(shown, duals))


def from_shown(sets: MeasuredSets, shown: tuple[Any, ...] | None) -> Duals:
    """The inverse of `as_shown`. None, for all stacks or for one, stands for zeros."""

    def in_image(member: Member, dual: Any) -> Array:
        if dual is None:
            return member.image
        layout, rest = _layout_of_dual(member.form, sets.layout), member.form.maps[member.form.dual_depth :]
        shapes, like = tuple(leaf.shape for leaf in jax.tree.leaves(dual)), layout.seen
        if shapes not in (layout.shapes, (like.shape,)) and not (
            like.size == 1 and shapes in (((),), ((1,),))
        ):
            found, needed = (", ".join(map(str, each)) for each in (shapes, layout.shapes))
            raise ValueError(f"init has a dual of shape {found} where this set needs {needed}")
        y = layout.flatten(dual).reshape(layout.shape)
        y = jnp.where(jnp.isfinite(y), y, 0)
        if not any(stage.mixes for stage in rest):
            return apply(rest, y)

        def gram(u: Array) -> Array:  # restᵀ u = y needs least squares
            return apply(rest, transpose(lambda x: apply(rest, x), y.shape, u))

        unit = nonzero(jnp.abs(y).max())
        return unit * cg(gram, apply(rest, y / unit), tol=1e-6, maxiter=100)[0]

    return sets.map(in_image, shown or [None] * len(sets.stacks))
