"""Which constraints count as active for the derivative.

One that holds with equality but has a zero dual is weakly active. If the duals are unique, that is a kink,
and the constraint counts as inactive. But if its normal depends on those of others, another solver would have
given it a dual, and it counts as active. Wherever the projection has a derivative, this gives it.
"""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.derivatives import direct, iterative
from jaxbap.derivatives.iterative import System
from jaxbap.derivatives.tangents import flattened
from jaxbap.derivatives.touching import lengths, on_the_most_curved
from jaxbap.numerics import any_in_batch, eps, nonzero, replaced, scattered
from jaxbap.problem.block import Block, flatten
from jaxbap.problem.problem import Duals, Role
from jaxbap.sets.base import Nature

_SAFETY = 16  # times the residual and the rounding: how near a kink counts as on it
_LEAST_SHARE = 1e-3  # of a unit push on a constraint, that shows its part in a dependency
_MOST_ROUNDS = 8


def _probe(block: Block, dtype: object) -> Array:
    """Entries of either sign, from 1 to 2 in size."""
    r = scattered(block.size, dtype).reshape(block.shape)
    return r + jnp.where(r < 0, -1, 1)


def _largest(block: Block, values: Array, slices: int) -> Array:
    """For each row, or for each slice of each member."""
    return (
        jnp.abs(values)
        if block.linear
        else jnp.abs(values).max(range(1 + slices, values.ndim), keepdims=True)
    )


def _aimed(block: Block, Lx: Array, z: Array, slices: int) -> Array:
    """z, turned onto the normal at Lx if that is within the solution's error.

    Each dual has an error of its own, by which two sets that touch would seem to cross.
    """
    size = functools.partial(lengths, block, slices=slices)
    p = block.prox(z)
    gap, y = size(Lx - p), z - p
    near = Lx + y * (_SAFETY * gap + eps(z) ** 0.4) / nonzero(size(y))
    normal = near - block.prox(near)
    turned = Lx + normal * size(y) / nonzero(size(normal))
    return jnp.where((size(y) > _SAFETY * gap) & (size(turned - z) <= 4 * _SAFETY * gap), turned, z)


def classified(system: System, simplex: list[bool], slices: list[int], converged: Array) -> Duals:
    """Points z at which each projection has the Jacobian that counts. `system.z` holds the duals.

    The signs of a `simplex` count as active wherever they hold with equality. `slices` are the axes of an
    `Each`.
    """
    blocks, y, x = list(system.blocks), list(system.z), system.x
    if len(blocks) == 1 and blocks[0].is_projection:
        return _stepped(system)
    smooth = {
        k: flattened(block, x, y[k], system.tau[k], scattered(len(x), x.dtype), system.rounding)
        for k, block in enumerate(blocks)
        if system.factor and block.role is Role.SMOOTH
    }
    for k, flat in smooth.items():
        blocks[k], y[k] = flat.block, flat.y
    system = replaced(system, blocks=tuple(blocks), z=y)
    z = _classified(system, [flat.gap for flat in smooth.values()], simplex, slices, converged)
    return [smooth[k].lifted(u) if k in smooth else u for k, u in enumerate(z)]


def _stepped(system: System) -> Duals:
    parts = zip(system.blocks, system.tau, system.z, strict=True)
    return [block.apply(system.x) + block.spread(tau) * y for block, tau, y in parts]


def _classified(
    system: System, gaps: list[Array], simplex: list[bool], slices: list[int], converged: Array
) -> Duals:
    blocks, x, z = system.blocks, system.x, _stepped(system)
    extent, noises, residuals = jnp.abs(x).max(), [], list(gaps)
    for k, (block, Lx, y) in enumerate(zip(blocks, system.apply(x), system.z, strict=True)):
        # For hard rows any step will do, and long duals would hide the slack of the others.
        if block.role <= Role.EQUALITIES and not block.soft:
            z[k] = Lx + y * jnp.where(
                extent > 0, jnp.minimum(extent / nonzero(jnp.max(jnp.abs(y), initial=0)), 1), 1
            )
        sizes = jnp.abs(Lx) + (jnp.abs(block.apply(x * scattered(len(x), x.dtype))) if block.mixes else 0)
        noises.append(
            system.rounding
            * _largest(block, sizes if block.role <= Role.EQUALITIES else sizes + jnp.abs(z[k]), slices[k])
        )
        residuals.append(jnp.max(jnp.abs(Lx - block.prox(z[k])) - 2 * noises[k], initial=0))
        if system.factor and not block.linear:
            z[k] = _aimed(block, Lx, z[k], slices[k])
    floor = jnp.stack(residuals).max() + jnp.finfo(x.dtype).eps * (1 if x.dtype == jnp.float64 else 0.1)

    def push(k: int, block: Block) -> Array:
        """A normal of the weakly active constraints, from the projection's second difference."""
        if block.role is Role.EQUALITIES:
            return jnp.zeros_like(z[k])
        reach = _SAFETY * (noises[k] + floor)

        def difference(shift: Array) -> Array:
            return block.prox(z[k]) - (block.prox(z[k] + shift) + block.prox(z[k] - shift)) / 2

        normal = difference(reach * _probe(block, x.dtype))
        if system.factor and not block.linear:  # the probe may have been nearly a tangent
            normal = difference(reach * 2 * normal / nonzero(_largest(block, normal, slices[k])))
        return jnp.where(4 * _largest(block, normal, slices[k]) > reach, 8 * normal, 0)

    pushes = [push(*each) for each in enumerate(blocks)]
    tight = replaced(system, z=[u + normal for u, normal in zip(z, pushes, strict=True)])
    units = [
        normal / nonzero(_largest(b, normal, k)) for b, normal, k in zip(blocks, pushes, slices, strict=True)
    ]

    def promote(state: tuple[Duals, Array, Array]) -> tuple[Duals, Array, Array]:
        """Try to release all that are still weak.

        Those that then contradict the others are in a dependency.
        """
        weak, _, rounds = state
        left = (direct if system.factor else iterative).inconsistency(tight, weak)
        still = [
            u * (_largest(b, v, k) < _LEAST_SHARE)
            for b, u, v, k in zip(blocks, weak, left, slices, strict=True)
        ]
        before, after = (flatten(each, x.dtype) for each in (weak, still))
        return still, jnp.any(after != before) & jnp.any(after != 0) & converged, rounds + 1

    weak = [u * (not own) for u, own in zip(units, simplex, strict=True)]
    start = weak, jnp.any(flatten([*weak, 0 * x], x.dtype) != 0) & converged, jnp.int32(0)
    weak = lax.while_loop(lambda state: any_in_batch(state[1]) & (state[2] < _MOST_ROUNDS), promote, start)[0]
    # A kink of a simplex or an ℓ₁ ball is left to its own projection. Other constraints are released.
    released = [
        (block.nature is not Nature.FACETED) * normal for block, normal in zip(blocks, pushes, strict=True)
    ]
    parts = zip(blocks, z, tight.z, released, weak, slices, strict=True)
    z = [
        jnp.where(_largest(block, still, k) > 0, u - normal, held)
        for block, u, held, normal, still, k in parts
    ]
    curved = system.factor and any(block.role > Role.EQUALITIES for block in blocks)
    return on_the_most_curved(system, z, slices, converged) if curved else z
