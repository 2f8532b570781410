"""Where a curved set touches another, which of them carries the dual.

Their normals depend on each other, so a solver may share the dual among them in any way. But the boundary
that x moves along is the most curved one, and the derivative needs the dual to be there. So the duals climb
along their null space to the greatest total curvature, and each round releases one that has reached zero.

A set that only grazes another at the angle θ has a slack of θ² / 2, which the solution's error may hide. So
the climb counts small angles as zero. Of those that it releases, any stay active that the others do not
replace, as at the corner of a box within a ball.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap.derivatives import direct, iterative
from jaxbap.derivatives.equations import System
from jaxbap.derivatives.slices import inner, lengths
from jaxbap.derivatives.tangents import SHORT_STEP_POWER, Tangents
from jaxbap.numerics import any_in_batch, eps, length, nonzero, probe, replaced, scattered, select
from jaxbap.problem.block import Block, flatten
from jaxbap.problem.problem import Duals, Role
from jaxbap.sets.base import Nature

_LEAST_SHARE = 1e-3  # of a boundary's curvature, that its part in the null space must be
_TIE = 1e-3  # of a step: multipliers that reach zero within so much more are released together
_LEAST_MOVE = 1e-3  # of x across a released constraint, under a push of order 1, that shows it to be needed
_NOISE = 1e-5  # of the largest curvature or rate, below which one is rounding
_ROUNDINGS = 16  # that a projection or a short sum may be off by
_BALANCE = 1e-3  # of the duals' change: the most by which their normals may then fail to cancel
_GRAZING = 3e-5  # the largest angle that counts as zero. It blurs the duals by its square.
_ROUGH_GRAZING = 1e-3  # where a float32 program, with its larger residual, guesses the active rows
_DOUBLE_ROUNDING = np.finfo(np.float32).eps ** 1.5  # between the roundings of float32 and float64 programs
_SMOOTH_LOSS = 0.75  # halving a step halves what a smooth boundary loses, and keeps all that an edge does
# Powers of eps, as lengths in the solvers' units:
_INSIDE_POWER = 0.5  # how far inside a released constraint z is put
_OUTSIDE_POWER = 0.6  # how far outside an active one it stays, which adds that share of the curvature
_LONGEST_POWER = -0.25  # the longest step of the duals. If sets meet in one point, no multiplier stops it.


class _Contact(NamedTuple):
    """Where z meets each of a block's rows or slices."""

    block: Block
    slice_axes: int
    foot: Array  # the projection of z
    normal: Array  # of length 1, or 0
    depth: Array  # of z beyond the foot
    multiplier: Array  # the dual's part along the normal
    curvature: Array  # along a direction that is the same for all sets
    signed: Any  # whether the multiplier must stay positive

    def along_normal(self, values: Array) -> Array:
        return inner(self.block, values, self.normal, self.slice_axes)


class _Climb(NamedTuple):
    released: Duals  # flags, by row or slice
    multipliers: Duals
    climbing: Array
    checking: Array  # in a last round, which of the released a push can move x across
    rounds: Array


class _Landscape(NamedTuple):
    """What stays the same during the climb."""

    system: System
    z: Duals
    contacts: list[_Contact]
    gradient: Duals  # of the total curvature Σ curvature · multiplier, in the duals
    steepest: Array  # its largest entry
    angle: float  # that counts as zero


def on_the_most_curved(
    system: System, z: Duals, slice_axes: list[int], converged: Array, guessed: bool
) -> tuple[Duals, Array]:
    """z for the duals of greatest total curvature, and whether they were found.

    `system.z` holds the solver's duals. `guessed` says that the method did not know the active rows.
    """
    contacts = list(map(_contact, system.blocks, z, system.z, slice_axes))
    gradient = [contact.curvature * contact.normal for contact in contacts]
    steepest = jnp.abs(flatten(gradient, z[0].dtype)).max()
    angle = _ROUGH_GRAZING if guessed and system.rounding >= _DOUBLE_ROUNDING else _GRAZING

    start = _Climb(
        released=[jnp.zeros(contact.depth.shape, bool) for contact in contacts],
        multipliers=[contact.multiplier for contact in contacts],
        climbing=converged & (steepest > 0),
        checking=jnp.array(False),
        rounds=jnp.int32(0),
    )
    most = sum(contact.depth.size for contact in contacts) + 2  # all rounds but the last two release some
    end = lax.while_loop(
        lambda now: any_in_batch(now.climbing | now.checking) & (now.rounds < most),
        functools.partial(_round, _Landscape(system, z, contacts, gradient, steepest, angle)),
        start,
    )

    found = ~end.climbing & ~end.checking
    if not system.factor:
        found &= _is_balanced(contacts, end.multipliers)
    z = list(map(_with_multiplier, contacts, z, end.multipliers))
    return list(map(_inside, contacts, z, end.released)), found


def _contact(block: Block, z: Array, y: Array, slice_axes: int) -> _Contact:
    def split(z: Array) -> tuple[Array, Array, Array]:
        """z = foot + normal · depth."""
        foot = block.prox(z)
        depth = lengths(block, z - foot, slice_axes)
        return foot, (z - foot) / nonzero(depth), depth

    foot, normal, depth = split(z)
    if not block.linear:  # a depth of a few roundings does not show the direction
        _, normal, _ = split(foot + eps(z) ** SHORT_STEP_POWER * normal)
    multiplier = jnp.maximum(inner(block, y, normal, slice_axes), 0)
    signed: Any
    if isinstance(block, Tangents):
        curvature, signed = block.curvature, ~block.pointed
    elif block.linear:  # a row whose bounds are equal projects to the same foot from both sides
        signed = block.role is not Role.EQUALITIES and block.prox(foot - depth * normal) != foot
        curvature = jnp.zeros_like(depth)
    else:
        curvature, signed = _curvature(block, foot, normal, slice_axes)
        if block.nature is Nature.FACETED:  # a kink nearby could pass for a curve
            curvature = jnp.zeros_like(curvature)
    return _Contact(block, slice_axes, foot, normal, depth, multiplier, curvature, signed)


def _curvature(block: Block, foot: Array, normal: Array, slice_axes: int) -> tuple[Array, Array]:
    """That of the boundary along a tangent a, times ‖a‖²; and whether it is smooth there.

    A short step h outside a boundary of curvature κ, the projection loses ⟨a, a − J a⟩ ≈ h κ ‖a‖².
    """
    dot = functools.partial(inner, block, slice_axes=slice_axes)
    along = block.apply(probe(block.dimension, foot.dtype))
    along -= normal * dot(along, normal)

    def loss(step: float) -> Array:
        return dot(along, along - jax.jvp(block.prox, (foot + step * normal,), (along,))[1])

    step = eps(foot) ** SHORT_STEP_POWER
    lost, rounding = loss(step), _ROUNDINGS * eps(foot) * dot(along, along)
    # At an apex or along an edge, as much is lost however short the step. On a face, only rounding is.
    smooth = (loss(step / 2) <= _SMOOTH_LOSS * lost) | (lost <= rounding)
    return jnp.where(smooth & (lost > rounding), lost / step, 0), smooth


def _inside(contact: _Contact, z: Array, released: Array) -> Array:
    """z, just inside the released constraints."""
    return jnp.where(released, contact.foot - eps(z) ** _INSIDE_POWER * contact.normal, z)


def _round(land: _Landscape, now: _Climb) -> _Climb:
    """A step of the climb, or the check after its last. They share one solve, which is compiled once."""
    contacts, dtype = land.contacts, land.z[0].dtype
    dx, ascent = _solve(land, now)

    rates = list(map(_Contact.along_normal, contacts, ascent))  # at which the multipliers change
    gains = [
        (contact.curvature > 0) & (rate > _LEAST_SHARE * contact.curvature + _NOISE * land.steepest)
        for contact, rate in zip(contacts, rates, strict=True)
    ]
    gaining = now.climbing & flatten(gains, dtype).any()
    higher, blocked = _step(contacts, now, rates, dtype)
    released, multipliers = select(gaining, higher, (now.released, now.multipliers))
    climbing = gaining & blocked

    # The others replace a released constraint if they keep a push from moving x across it.
    redundant = [
        flags & (jnp.abs(contact.along_normal(contact.block.apply(dx))) < _LEAST_MOVE)
        for flags, contact in zip(released, contacts, strict=True)
    ]
    checking = now.climbing & ~climbing & flatten(released, dtype).any()
    return _Climb(select(now.checking, redundant, released), multipliers, climbing, checking, now.rounds + 1)


def _solve(land: _Landscape, now: _Climb) -> tuple[Array, Duals]:
    """Without the released constraints: in the check, the dx under a push on them; in the climb, its ascent.

    That is the gradient's part in the null space of Lᵀ, and so the part of it that no L dx meets.
    """

    def push(contact: _Contact, released: Array) -> Array:
        """Of uneven strengths, so that pushes do not cancel."""
        strengths = 1 + jnp.abs(scattered(released.size, land.z[0].dtype)).reshape(released.shape)
        return contact.block.adjoint(released * contact.normal * strengths)

    here = replaced(land.system, z=list(map(_inside, land.contacts, land.z, now.released)))
    b = now.checking * sum(map(push, land.contacts, now.released))
    c = [now.climbing * own for own in land.gradient]
    return (
        direct.least_squares(here, b, c, land.angle) if here.factor else iterative.least_squares(here, b, c)
    )


def _step(
    contacts: list[_Contact], now: _Climb, rates: Duals, dtype: Any
) -> tuple[tuple[Duals, Duals], Array]:
    """The flags and multipliers where the first of these reaches zero, and whether one does."""
    every_rate = flatten(rates, dtype)
    least = _NOISE * jnp.abs(every_rate).max()
    to_zero = [
        jnp.where(contact.signed & (rate < -least), multiplier / -rate, jnp.inf)
        for contact, rate, multiplier in zip(contacts, rates, now.multipliers, strict=True)
    ]
    longest = eps(every_rate) ** _LONGEST_POWER / nonzero(length(rates))
    step = jnp.minimum(flatten(to_zero, dtype).min(), longest)
    released = [flags | (own <= step * (1 + _TIE)) for flags, own in zip(now.released, to_zero, strict=True)]
    multipliers = [
        jnp.maximum(multiplier + step * rate, jnp.where(contact.signed, 0, -jnp.inf))
        for contact, multiplier, rate in zip(contacts, now.multipliers, rates, strict=True)
    ]
    return (released, multipliers), step < longest


def _is_balanced(contacts: list[_Contact], multipliers: Duals) -> Array:
    """Whether the climb has kept Lᵀy. At a corner of a set that has no rows, it knows only one normal."""
    changes = [
        (new - contact.multiplier) * contact.normal
        for contact, new in zip(contacts, multipliers, strict=True)
    ]
    imbalance = length(
        sum(contact.block.adjoint(own) for contact, own in zip(contacts, changes, strict=True))
    )
    rounding = _ROUNDINGS * eps(imbalance) * length([contact.multiplier for contact in contacts])
    return imbalance <= _BALANCE * length(changes) + rounding


def _with_multiplier(contact: _Contact, z: Array, multiplier: Array) -> Array:
    """z, as far outside each curved boundary as its new multiplier.

    One that was pushed outside, to count as active, keeps only so much depth as that takes.
    """
    if contact.block.role <= Role.EQUALITIES:
        return z
    depth = jnp.maximum(multiplier, _ROUNDINGS * eps(z) + eps(z) ** _OUTSIDE_POWER)
    was_pushed = contact.depth > 2 * depth
    changed = (multiplier != contact.multiplier) | was_pushed
    return jnp.where(changed & (contact.curvature > 0), contact.foot + depth * contact.normal, z)
