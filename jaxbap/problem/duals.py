"""Between the duals that users see, as in `Solution.duals`, and those in the image of each set's maps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxbap.numerics import nonzero
from jaxbap.problem.coordinates import MeasuredSets, Member
from jaxbap.problem.problem import Duals
from jaxbap.sets.maps import Select, apply, transpose


def as_shown(sets: MeasuredSets, duals: Duals) -> tuple[Any, ...]:
    def shown(member: Member, y: Array) -> Any:
        maps, depth = member.form.maps, member.form.dual_depth
        y = transpose(lambda x: apply(maps[depth:], x), member.form.image(sets.layout, depth).shape, y)
        return y if depth else sets.layout.split(y.ravel())

    return tuple(sets.map(shown, duals))


def from_shown(sets: MeasuredSets, shown: tuple[Any, ...] | None) -> Duals:
    """The inverse of `as_shown`. None, for all stacks or for one, stands for zeros."""
    layout = sets.layout

    def in_image(member: Member, dual: Any) -> Array:
        if dual is None:
            return member.image
        depth = member.form.dual_depth
        like, rest = member.form.image(layout, depth), member.form.maps[depth:]
        shapes = tuple(leaf.shape for leaf in jax.tree.leaves(dual))
        expected = (like.shape,) if depth else layout.shapes
        if shapes not in (expected, (like.shape,)) and not (like.size == 1 and shapes in (((),), ((1,),))):
            found, needed = (", ".join(map(str, each)) for each in (shapes, expected))
            raise ValueError(f"init has a dual of shape {found} where this set needs {needed}")
        y = layout.flatten(dual).reshape(like.shape)
        y = jnp.where(jnp.isfinite(y), y, 0)
        if all(isinstance(stage, Select) for stage in rest):
            return apply(rest, y)

        def gram(u: Array) -> Array:  # restᵀ u = y needs least squares
            return apply(rest, transpose(lambda x: apply(rest, x), y.shape, u))

        unit = nonzero(jnp.abs(y).max())
        return unit * cg(gram, apply(rest, y / unit), tol=1e-6, maxiter=100)[0]

    return sets.map(in_image, shown or [None] * len(sets.stacks))
