"""Polyhedral blocks as linear ones, for the methods that work on rows: a simplex is sums and signs."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import dot, map_stacked
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.problem import Duals, flatten, unflatten
from jaxbap.problem.rescaled import Rescaled, rescaled_bounds
from jaxbap.sets.base import Nature
from jaxbap.sets.maps import Maps, Scale, apply, row_norms, transpose


def _pieces(S: Rescaled, zeros: Array) -> list[tuple[Maps, Any, Nature]]:
    """For each piece of one member: the maps that follow the member's own, its bounds, and its nature."""
    found, offset = [], zeros if S.offset is None else S.offset
    for form in S.set._pieces(zeros):  # type: ignore[attr-defined]
        rows = row_norms((Scale(S.gain), *form.maps), zeros)
        maps = (Scale(S.gain), *form.maps, Scale(1 / rows)) if form.maps else ()
        found.append((maps, rescaled_bounds(form.core, S.unit * rows, apply(form.maps, offset)), form.nature))
    return found


class Pieces(eqx.Module):
    """Linear `blocks` with the intersection of the `wholes`. Their duals are one flat vector."""

    wholes: tuple[Block, ...]
    parts: tuple[tuple[Block, ...], ...]  # of each whole
    dtype: Any = eqx.field(static=True)

    def __init__(self, wholes: Sequence[Block], dtype: Any) -> None:
        def split(block: Block) -> tuple[Block, ...]:
            if block.linear:
                return (block,)
            pieces = map_stacked(_pieces, len(block), block.set, jnp.zeros(block.shape, dtype))
            return tuple(
                Block(
                    block.shared,
                    block.maps + maps,
                    bounds,
                    block.joint,
                    Kind.GENERAL if maps else block.kind,
                    bounds.lower.shape,
                    block.dimension,
                    block.owners,
                    nature,
                    type(bounds),
                )
                for maps, bounds, nature in pieces
            )

        self.wholes, self.parts = tuple(wholes), tuple(map(split, wholes))
        self.dtype = dtype

    @property
    def blocks(self) -> list[Block]:
        return [block for parts in self.parts for block in parts]

    def bounds(self) -> tuple[Array, Array]:
        return bounds(self.blocks, self.dtype)

    def elasticity(self) -> tuple[Array, Array] | None:
        """Each row's largest multiplier, and its multiplier for each unit of violation.

        None if all are hard.
        """

        def weights(block: Block, squared: bool) -> Array:
            own = block.penalty is not None and block.penalty.squared == squared
            return block.penalty.weight if own else jnp.full(block.shape, jnp.inf, self.dtype)  # type: ignore[union-attr]

        if not any(block.soft for block in self.blocks):
            return None
        caps, stiffness = (
            flatten([weights(b, squared) for b in self.blocks], self.dtype) for squared in (False, True)
        )
        return caps, stiffness

    def merged(self, flat: Array) -> Duals:
        """The duals of the wholes."""
        duals = iter(unflatten(flat, self.blocks))

        def pulled_back(whole: Block, part: Block) -> Array:
            def one(maps: Maps, y: Array) -> Array:
                return transpose(lambda z: apply(maps, z), whole.shape[1:], y)

            return (
                next(duals)
                if whole.linear
                else map_stacked(one, len(whole), part.maps[len(whole.maps) :], next(duals))
            )

        return [
            functools.reduce(jnp.add, (pulled_back(whole, part) for part in parts))
            for whole, parts in zip(self.wholes, self.parts, strict=True)
        ]

    def split(self, y: Duals) -> Array:
        """The inverse of `merged`."""

        def one(S: Rescaled, y: Array) -> list[Array]:
            pairs = zip(S.set._pieces(y), S.set._multipliers(y / S.gain), strict=True)  # type: ignore[attr-defined]
            return [u * row_norms((Scale(S.gain), *form.maps), y) for form, u in pairs]

        parts = (
            [u] if whole.linear else map_stacked(one, len(whole), whole.set, u)
            for whole, u in zip(self.wholes, y, strict=True)
        )
        return flatten([u for part in parts for u in part], self.dtype)

    def support(self, flat: Array) -> Array:
        parts = zip(unflatten(flat, self.blocks), self.blocks, strict=True)
        total = jnp.zeros((), self.dtype)
        for y, block in parts:
            total += support(y, block.set.lower, block.set.upper)
            total += 0 if block.penalty is None else jnp.sum(y * block.penalty.stretch(y))
        return total


def bounds(blocks: Sequence[Block], dtype: Any) -> tuple[Array, Array]:
    """Those of linear blocks, flat."""
    return flatten([b.set.lower for b in blocks], dtype), flatten([b.set.upper for b in blocks], dtype)


def support(y: Array, lower: Array, upper: Array) -> Array:
    """δ*(y, C) for the box C."""
    return dot(y, jnp.where(y > 0, upper, jnp.where(y < 0, lower, 0)))
