"""Which of the constraints at a kink count as active, after a method that does not know its active set.

One that holds with equality but has a zero dual is *weakly active*: z = Lx + y lies on a kink of its
projection. If the duals are unique, the constraint then counts as inactive. But if its normal depends on
those of others, another solver would have given it a dual, and it counts as active. Wherever the projection
onto the intersection has a derivative, this gives it.

Each is judged by its own slack against its own dual. The solution's error only decides which are in doubt.
That error may be far above the residual, so where it matters, a Newton step measures it.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.derivatives import direct, iterative
from jaxbap.derivatives.equations import System
from jaxbap.derivatives.slices import largest
from jaxbap.numerics import any_in_batch, eps, nonzero, probe, replaced, scattered, tree_map
from jaxbap.problem.block import Block, flatten
from jaxbap.problem.problem import Duals, Role
from jaxbap.sets.base import Nature

SAFETY = 16  # times the residual and the rounding: how near a kink counts as on it
_STEP_SAFETY = 4  # times its change in a Newton step: so much further from a kink, a constraint is in doubt
_MOST_DOUBT = {"float32": SAFETY, "float64": 1000}  # times the residual, by precision, whatever that step
_DATA_ROUNDINGS = 4  # of their data, by which rows may miss their common vertex
# A second difference over `reach` is at least half of it on a kink, and 0 away from one. One of more than a
# quarter counts, and 8 times that moves z by twice the reach, well past the kink.
_KINK_DIVISOR, _PUSH = 4, 8
_LEAST_SHARE = 1e-3  # of a unit push on a constraint, that shows its part in a dependency
_MOST_ROUNDS = 32  # of the search, after which the point loses its derivative


class _Search(NamedTuple):
    pushes: Duals  # what to add to z, to make the constraints in doubt active
    releases: Duals  # and what to take from it, to make them inactive
    # The next round asks for L dx = −c. At first c is Lx − P(z). Then it has the unit normals of the
    # constraints in doubt that are in no dependency so far, and 0 for the others.
    c: Duals
    going: Array
    rounds: Array


def with_weak_constraints(
    system: System, residual: Array, slice_axes: list[int], converged: Array
) -> tuple[Duals, Array]:
    """z, moved out at the weakly active constraints that count and in at the rest; and whether it was found.

    The first round measures the error. Each later one asks for a dx that moves x inside all the constraints
    in doubt, and keeps it on the other active ones. Those whose part of that cannot be met are in a
    dependency, and drop out. The rounds share one solve, which is compiled once.
    """
    blocks, x, z = system.blocks, system.x, system.z
    least_squares = direct.least_squares if system.factor else iterative.least_squares
    residual += eps(x)

    def moves(errors: Duals) -> tuple[Duals, Duals]:
        pairs = map(functools.partial(_moves, system, residual), blocks, z, errors, slice_axes)
        pushes, releases = map(list, zip(*pairs, strict=True))
        return pushes, releases

    def any_of(values: Duals) -> Array:
        return jnp.any(flatten([*values, 0 * x], x.dtype) != 0)  # x keeps this from being empty

    def in_doubt(error: Array) -> Array:
        """For each entry of z, if the error were this everywhere."""
        pushes, _ = moves([jnp.full_like(own, error) for own in z])
        return flatten(pushes, x.dtype) != 0

    def measured(now: _Search, dx: Array, unmet: Duals) -> _Search:
        pushes, releases = moves(system.apply(dx))
        normals = list(map(_unit, blocks, pushes, slice_axes))
        return _Search(pushes, releases, normals, any_of(normals) & converged, now.rounds + 1)

    def less_dependent(now: _Search, dx: Array, unmet: Duals) -> _Search:
        normals = list(map(_if_met, blocks, now.c, unmet, slice_axes))
        going = any_of(tree_map(jnp.subtract, normals, now.c)) & any_of(normals) & converged
        return now._replace(c=normals, going=going, rounds=now.rounds + 1)

    def one_round(now: _Search) -> _Search:
        tight = replaced(system, z=tree_map(jnp.add, z, now.pushes))
        dx, unmet = least_squares(tight, jnp.zeros_like(x), now.c)
        return lax.cond(now.rounds == 0, measured, less_dependent, now, dx, unmet)

    # If the same are in doubt whatever the error, c = 0 spares the first round its iterations.
    fewest, most = jax.vmap(in_doubt)(jnp.array([0, jnp.inf], x.dtype))
    error_matters = jnp.any(fewest != most)
    gaps = [Lx - block.prox(own) for block, Lx, own in zip(blocks, system.apply(x), z, strict=True)]
    c = [jnp.where(error_matters, gap, 0) for gap in gaps]
    none = [jnp.zeros_like(own) for own in z]
    end = lax.while_loop(
        lambda now: any_in_batch(now.going) & (now.rounds < _MOST_ROUNDS),
        one_round,
        _Search(none, none, c, jnp.any(most) & converged, jnp.int32(0)),
    )
    return list(map(_decided, blocks, z, end.pushes, end.releases, end.c, slice_axes)), converged & ~end.going


def _unit(block: Block, push: Array, slice_axes: int) -> Array:
    return push / nonzero(largest(block, push, slice_axes))


def _if_met(block: Block, normal: Array, unmet: Array, slice_axes: int) -> Array:
    return normal * (largest(block, unmet, slice_axes) < _LEAST_SHARE)


def _decided(block: Block, z: Array, push: Array, release: Array, normal: Array, slice_axes: int) -> Array:
    """A constraint that has kept its normal depends on no others, and is released."""
    return jnp.where(largest(block, normal, slice_axes) > 0, z - release, z + push)


def _moves(
    system: System, residual: Array, block: Block, z: Array, error: Array, slice_axes: int
) -> tuple[Array, Array]:
    """A block's push and release, given the Newton step's change in its Lx as the `error`."""
    x = system.x
    doubt = SAFETY * residual + _STEP_SAFETY * largest(block, error, slice_axes)
    doubt = jnp.fmin(doubt, _MOST_DOUBT[x.dtype.name] * residual)
    # The size of the numbers whose rounding the slack has. In a row's sum they may cancel.
    terms = jnp.abs(block.apply(x * scattered(len(x), x.dtype))) if block.mixes else 0
    size = largest(block, jnp.abs(block.apply(x)) + terms + (0 if block.linear else jnp.abs(z)), slice_axes)
    at_kink, in_doubt = (reach + SAFETY * eps(x) * size for reach in (SAFETY * residual, doubt))
    past_kink = functools.partial(_past_kink, system, block, z, slice_axes)
    if block.linear:
        return past_kink(in_doubt + _DATA_ROUNDINGS * system.rounding * size), past_kink(at_kink)
    push = past_kink(in_doubt)
    # A kink of a simplex or an ℓ₁ ball is left to its own projection.
    return push, jnp.zeros_like(push) if block.nature is Nature.FACETED else push


def _past_kink(system: System, block: Block, z: Array, slice_axes: int, reach: Array) -> Array:
    """An outward normal for each constraint with a kink within `reach` of z, and 0 for the others.

    It is the second difference P(z) − (P(z + s) + P(z − s)) / 2, which is 0 wherever P is affine.
    """
    if block.role is Role.EQUALITIES:
        return jnp.zeros_like(z)

    def second_difference(shift: Array) -> Array:
        return block.prox(z) - (block.prox(z + shift) + block.prox(z - shift)) / 2

    normal = second_difference(reach * probe(block.size, system.x.dtype).reshape(block.shape))
    if system.factor and not block.linear:
        # The probe may have been nearly a tangent. Try again along the normal, with entries as large: 2.
        normal = second_difference(reach * 2 * normal / nonzero(largest(block, normal, slice_axes)))
    return jnp.where(_KINK_DIVISOR * largest(block, normal, slice_axes) > reach, _PUSH * normal, 0)
