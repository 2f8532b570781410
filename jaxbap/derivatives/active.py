"""Which constraints count as active for the derivative, where the method does not know it all."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxbap.derivatives.equations import System
from jaxbap.derivatives.sides import point_at
from jaxbap.derivatives.slices import lengths
from jaxbap.derivatives.tangents import SHORT_STEP_POWER, Flattened, flattened
from jaxbap.derivatives.touching import on_the_most_curved
from jaxbap.derivatives.weak import SAFETY, with_weak_constraints
from jaxbap.numerics import eps, nonzero, probe, replaced, tree_map
from jaxbap.problem.block import Block
from jaxbap.problem.problem import Duals, Role

_MOST_TURN = 4 * SAFETY  # times the solution's error: how far z may move, to lie on the normal at Lx
_LEAST_DUAL_POWER = 0.25  # of eps, times the size of x: a smaller dual on an inactive row is only error


def classified(
    system: System, sides: Duals | None, slice_axes: list[int], converged: Array
) -> tuple[Duals, Array]:
    """Points z at which each projection has the Jacobian that counts, and whether they were found.

    `system.z` holds the duals. `sides` are those of the rows, if the method knows them. For `slice_axes`, see
    `slices`.
    """
    if system.is_one_projection:
        return tree_map(jnp.add, system.apply(system.x), system.z), converged
    system, smooth = _with_tangents(system)
    blocks, images = system.blocks, system.apply(system.x)
    z = plain = tree_map(jnp.add, images, system.z)
    if system.factor:
        z = list(map(_aimed, blocks, images, plain, slice_axes))

    if sides is None:
        residual = _residual(blocks, images, plain, smooth)
        z, found = with_weak_constraints(replaced(system, z=z), residual, slice_axes, converged)
    else:
        z, found = _with_known_sides(system, z, sides), converged

    if any(block.role > Role.EQUALITIES for block in blocks):
        z, settled = on_the_most_curved(system, z, slice_axes, found, guessed=sides is None)
        found &= settled
    if sides is not None:
        z = list(map(_without_inactive_rows, blocks, z, sides))
    return [smooth[k].lifted(own) if k in smooth else own for k, own in enumerate(z)], found


def _with_tangents(system: System) -> tuple[System, dict[int, Flattened]]:
    """With each smooth block replaced by its tangents, if there is a factor; and those, by block."""
    blocks, duals, x = list(system.blocks), list(system.z), system.x
    smooth = {
        k: flattened(block, x, duals[k], probe(len(x), x.dtype))
        for k, block in enumerate(blocks)
        if system.factor and block.role is Role.SMOOTH
    }
    for k, flat in smooth.items():
        blocks[k], duals[k] = flat.block, flat.y
    return replaced(system, blocks=tuple(blocks), z=duals), smooth


def _aimed(block: Block, Lx: Array, z: Array, slice_axes: int) -> Array:
    """z, turned onto the normal at Lx if that is within the solution's error.

    Each dual has an error of its own, by which two sets that touch would seem to cross.
    """
    if block.linear:
        return z
    size = functools.partial(lengths, block, slice_axes=slice_axes)
    foot = block.prox(z)
    error, y = size(Lx - foot), z - foot
    just_outside = Lx + y * (SAFETY * error + eps(z) ** SHORT_STEP_POWER) / nonzero(size(y))
    normal = just_outside - block.prox(just_outside)
    turned = Lx + normal * size(y) / nonzero(size(normal))
    return jnp.where((size(y) > SAFETY * error) & (size(turned - z) <= _MOST_TURN * error), turned, z)


def _residual(blocks: tuple[Block, ...], images: Duals, z: Duals, smooth: dict[int, Flattened]) -> Array:
    """The largest entry of Lx − P(z), which is 0 at the exact solution."""
    gaps = [
        jnp.max(jnp.abs(Lx - block.prox(own)), initial=0)
        for block, Lx, own in zip(blocks, images, z, strict=True)
    ]
    return jnp.stack([*gaps, *(flat.gap for flat in smooth.values())]).max()


def _with_known_sides(system: System, z: Duals, sides: Duals) -> Duals:
    """z, with the rows on the method's sides.

    A row that only grazes a curved set is not active, but may still hold some of its dual. It counts as
    active until `on_the_most_curved` has moved that.
    """
    least_dual = eps(system.x) ** _LEAST_DUAL_POWER * jnp.abs(system.x).max()

    def placed(block: Block, z: Array, sides: Array, y: Array) -> Array:
        if block.role > Role.EQUALITIES:
            return z
        if block.role is Role.EQUALITIES:
            return point_at(block, None)
        sides = sides.reshape(y.shape)
        return point_at(block, jnp.where((sides == 0) & (jnp.abs(y) > least_dual), jnp.sign(y), sides))

    return list(map(placed, system.blocks, z, sides, system.z))


def _without_inactive_rows(block: Block, z: Array, sides: Array) -> Array:
    """z, with each row inside that the method knows to be."""
    if block.role >= Role.EQUALITIES:
        return z
    return jnp.where(sides.reshape(z.shape) == 0, point_at(block, sides), z)
