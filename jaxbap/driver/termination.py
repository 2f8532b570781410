"""What `CONVERGED` means. With ‖·‖ the Euclidean norm and ‖·‖_W the metric's, it is that

    ‖x − x*‖ ≤ atol + rtol · max(‖point‖, ‖x*‖),  likewise in ‖·‖_W,  and  dist(x, Cᵢ) ≤ atol + rtol · ‖x‖.

The solvers' norm is the metric's, scaled to be no less than the Euclidean one. So one test of the error in
that norm, against the Euclidean size of the point, serves for both. `has_converged` makes it after each few
steps, and `accepted` checks the answer at its own scale.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import any_in_batch, eps, length, nonzero
from jaxbap.problem.block import Kind, box_support, flatten
from jaxbap.problem.coordinates import Coordinates
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.sets.base import Nature
from jaxbap.solvers.base import Residuals, Solver

_LEAST_CONDITION = 4  # even sets at right angles leave an error of a few residuals
_STEPS_A_CONDITION = 20  # a run that gains all its digits takes about this many steps per unit of condition
_MOST_SCALE = 100  # the tolerance counts the point's norm up to this many times the answer's
_TYPICAL_SCALE = 10  # or, where no more digits are to be had, this many times that of its typical entries
_ATTAINABLE = 1e-11  # of the point's norm: an error that float64 can be relied on to reach
_ZERO_SUPPORT = 1e-14  # of ‖y‖‖d‖: a support below this is 0 to the rounding of float64


class Outcome(NamedTuple):
    """How a run ended, in the solvers' terms."""

    x: Array
    y: Duals
    status: Array
    steps: Array
    residual: Array
    certificate: Duals  # the duals that bound the distance best: y, or those that contradict each other
    support: Array  # of `certificate`
    error: Any = jnp.inf  # if the solver measures it


def is_direct(problem: ScaledProblem, solver: Solver, residual: Array) -> Array:
    """Whether x came straight from the only set's projection, and so has no rounding of the point's in it."""
    spectral = problem.blocks[0].nature in (Nature.SEMIDEFINITE, Nature.SPECTRAL)
    return bool(problem.is_one_projection and not spectral and solver.overwritten(problem)) & (residual == 0)


def most_residual(problem: ScaledProblem, now: Residuals, steps: Array) -> Array:
    """That can pass the test after so many steps."""
    return problem.scales(now.moved)[1] / jnp.maximum(steps / _STEPS_A_CONDITION, _LEAST_CONDITION)


def has_converged(
    problem: ScaledProblem,
    solver: Solver,
    now: Residuals,
    previous: Array,
    interval: Any,
    steps: Array,
    last: bool,
) -> tuple[Array, Array, Array]:
    """Whether the error is within the tolerance, whether rounding rules that out, and the error.

    Unless the solver measures it, the error is estimated as κ · (residual + eps · scale). The condition
    number κ is unknown, so the largest of its signs counts. The residual was `previous` an `interval` of
    steps ago. `last` says that no fallback with more digits can follow.
    """
    rounding, (scale, allowed) = eps(problem.d), problem.scales(now.moved)
    # Duals far longer than their sum: the sets meet at a thin angle, or only touch.
    by_duals = 2 * now.duals / jnp.maximum(now.moved, 0.01 * scale + jnp.finfo(scale.dtype).tiny)
    condition, floor = jnp.maximum(by_duals, _LEAST_CONDITION), rounding * problem.condition * scale
    if now.error is not None:
        error = now.error + condition * rounding * scale
    else:
        noise = 2 * rounding * scale * (problem.metric.norm if last else 1)  # a metric lengthens the rounding
        # The observed rate, of the last steps and of the whole run. A sudden drop waits for a second look.
        rate = (now.residual / previous) ** jnp.asarray(1 / interval, previous.dtype)
        by_rate = jnp.where((rate < 1) & (previous <= 1000 * allowed), 3 / (1 - rate), jnp.inf)
        by_rate, by_steps = jnp.where(solver.superlinear, 0, by_rate), steps / _STEPS_A_CONDITION
        # A slow error can hide behind faster ones. As error² ≤ ‖y − y*‖ · residual, a residual of the
        # tolerance squared leaves it no room; less is asked only where the structure rules out thin angles.
        assumed = jnp.minimum(
            jnp.minimum(scale / allowed, solver.assumed_condition(problem)), allowed / (16 * noise)
        )
        at_rounding = now.residual <= 8 * (noise + rounding * now.duals)
        condition = jnp.maximum(
            jnp.maximum(condition, by_steps), jnp.where(at_rounding, 0, jnp.maximum(by_rate, assumed))
        )
        # A change in long duals is rounded too, so a residual can hide in their last digit.
        error = condition * (now.residual + rounding * scale) + by_duals * rounding * now.duals
        error, floor = error + floor, floor + by_steps * rounding * scale
    converged = (error + now.defect <= allowed) | is_direct(problem, solver, now.residual)
    return converged, floor > allowed, error + now.defect


class Acceptance(NamedTuple):
    x: Array  # in the user's terms
    norm: Array  # at which x is measured
    violation: Array
    tolerance_scale: Array  # for another run; infinite if none is needed
    unattainable: Array


def _typical_norm(point: Array) -> Array:
    """The norm, if each entry that is not 0 had the geometric mean of their sizes."""
    integer = f"int{8 * point.dtype.itemsize}"  # a float's bits are its logarithm to 6%, and far quicker
    count = jnp.sum(point != 0, dtype=point.dtype)
    mean = lax.bitcast_convert_type(jnp.abs(point), integer).astype(point.dtype).sum() / nonzero(count)
    return jnp.sqrt(count) * lax.bitcast_convert_type(mean.astype(integer), point.dtype)


def _has_zero_support(problem: ScaledProblem, outcome: Outcome, last: bool) -> Array:
    """Whether the active sets are cones at the origin."""
    rounding, size = max(_ZERO_SUPPORT, 8 * eps(problem.d)) if last else _ZERO_SUPPORT, length(outcome.y)
    zero = jnp.abs(outcome.support) <= rounding * size * length(problem.d)
    for block, y in zip(problem.blocks, outcome.y, strict=True):
        if block.linear:  # whose support has no rounding but that of y
            zero &= (
                box_support(y * (jnp.abs(y) > _ZERO_SUPPORT * size), block.set.lower, block.set.upper) == 0
            )
    return zero


def _is_rounding(problem: ScaledProblem, own: Array) -> Array:
    """Whether x is no longer than the rounding of both the point and the rows' bounds."""
    if not all(block.linear for block in problem.blocks):
        return jnp.array(False)
    ends = jnp.abs(flatten([end for b in problem.blocks for end in (b.set.lower, b.set.upper)], own.dtype))
    largest = jnp.max(jnp.where(ends < _MOST_SCALE * problem.point_norm, ends, 0), initial=0)
    return own < _ZERO_SUPPORT * jnp.minimum(largest, problem.point_norm)


def accepted(
    coordinates: Coordinates,
    problem: ScaledProblem,
    outcome: Outcome,
    point: Array,
    x: Array,
    holds_origin: Array,
    direct: Array,
    measure: bool,
    last: bool,
) -> Acceptance:
    """Check a converged `x` at its own scale.

    The violation is only bounded, unless one asks to `measure` it.
    """
    tolerance, unit = problem.tolerance, coordinates.unit
    own, typical = length(x / unit), _typical_norm(point / unit)
    # An answer of zero has no scale of its own, so a typical entry of the point stands in.
    zero = (
        (2 * own <= tolerance.at(typical))
        & holds_origin
        & ~direct
        & _has_zero_support(problem, outcome, last)
    )
    x = jnp.where(zero & (outcome.status == 0), 0, x)
    own = jnp.where(zero | _is_rounding(problem, own), typical, own)

    def measured() -> Array:
        return problem.violation(coordinates.point_to_solver(x))

    # The residual bounds the violation, but not behind a map that may shrink a set's normals.
    violation = 4 * (outcome.residual + eps(x) * problem.point_norm)
    if measure or any(block.kind is Kind.GENERAL and not block.linear for block in problem.blocks):
        violation = measured()
    else:
        doubtful = (outcome.status == 0) & (violation > tolerance.at(own))
        violation = lax.cond(any_in_batch(doubtful), measured, lambda: violation)
    outside = ~(violation <= tolerance.at(own))

    least = _TYPICAL_SCALE * typical * last
    if eps(x) < problem.rounding:  # the arithmetic has more digits than the data
        least = jnp.minimum(least, _ATTAINABLE * problem.point_norm / nonzero(tolerance.rtol))
    deserved = jnp.maximum(_MOST_SCALE * own, least)
    too_loose = (tolerance.at(problem.tolerance_scale) > tolerance.at(deserved) + tolerance.atol) & ~direct
    too_loose &= ~(outcome.error <= tolerance.at(deserved))  # an exact method often has digits to spare
    tighter = jnp.where(too_loose, deserved / 2, jnp.where(outside, problem.tolerance_scale / 10, jnp.inf))
    unattainable = outside & (direct | (10 * problem.tolerance_scale < own))
    unattainable |= coordinates.centre_norm(outcome.y) * problem.rounding > tolerance.at(
        jnp.maximum(problem.tolerance_scale, own)
    )
    return Acceptance(x, own, violation, tighter * unit, unattainable)
