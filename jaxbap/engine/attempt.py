"""One attempt on one point: into the solvers' terms and back, with the checks at the answer's scale."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap.engine.certificates import culprits, lower_bound
from jaxbap.engine.loop import Outcome
from jaxbap.numerics import any_in_batch, eps, length, nonzero, select
from jaxbap.problem.coordinates import Coordinates, MeasuredSets
from jaxbap.problem.masks import GAP, Masks
from jaxbap.problem.pieces import support
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.tolerance import Tolerance
from jaxbap.solvers.base import Solver
from jaxbap.stopping import Status

AGAIN = len(Status)  # a status of the engine's own: converged, but on terms that the answer shows too lenient

_MOST_CREDIT = 100  # the tolerance counts the point's norm up to this many times the answer's
_TYPICAL_CREDIT = 10  # or, where no more digits are to be had, this many times that of its typical entries
_CONIC = 1e-14  # of ‖y‖‖d‖: a support below this is 0 to the rounding of float64


class Task(NamedTuple):
    """One point and all that its attempts need, in the user's terms."""

    point: Array
    sets: MeasuredSets
    metric: Any
    reach: Array
    masks: Masks | None
    tolerance: Tolerance
    solver: Solver
    factors: Any
    band: Any
    max_steps: Any
    patient: bool  # whether there may be more than one pass
    whole: bool  # whether `violation` and `lower_bound` are wanted
    rounding: float  # of the user's data


class Progress(NamedTuple):
    """What is known of a point's solution, in the user's terms, and the terms of the next attempt."""

    x: Array
    duals: Duals
    status: Array
    steps: Array
    violation: Array
    lower_bound: Array
    conflict: Array
    leeway: Array  # see `Masks.pulled`
    credit: Array  # see `Problem.credit`

    @classmethod
    def starting(cls, task: Task, duals: Duals) -> "Progress":
        zero, conflict = jnp.zeros((), task.point.dtype), jnp.zeros(sum(map(len, task.sets.stacks)), bool)
        status, steps = jnp.int32(AGAIN), jnp.int32(0)
        return cls(task.point, duals, status, steps, zero, zero, conflict, zero + 1, zero + jnp.inf)


def pulled(task: Task, leeway: Array) -> Array:
    return task.point if task.masks is None else task.masks.pulled(task.point, task.reach, leeway)


def set_up(task: Task, progress: Progress) -> tuple[Coordinates, Problem, Duals]:
    """The problem, and the duals to start from."""
    point = pulled(task, progress.leeway)
    unmasked = (
        None if task.masks is None else jnp.where(point == task.point, point, task.masks.held(task.point))
    )
    coordinates = Coordinates(point, task.sets, task.reach)
    problem = coordinates.problem(task.tolerance, task.rounding, progress.credit, task.solver.valid, unmasked)
    # Duals so long that their rounding would stay in x are worse than none.
    start = coordinates.inner_duals(progress.duals)
    usable = 10 * eps(problem.d) * length(start) <= problem.tolerance.at(problem.size)
    return coordinates, problem, select(usable, start, problem.zeros())


def _typical_norm(point: Array) -> Array:
    """The norm, if each entry that is not 0 had the geometric mean of their sizes."""
    integer = f"int{8 * point.dtype.itemsize}"  # a float's bits are its logarithm to 6%, and far quicker
    count = jnp.sum(point != 0, dtype=point.dtype)
    mean = lax.bitcast_convert_type(jnp.abs(point), integer).astype(point.dtype).sum() / nonzero(count)
    return jnp.sqrt(count) * lax.bitcast_convert_type(mean.astype(integer), point.dtype)


def _at_apex(task: Task, problem: Problem, outcome: Outcome, last_resort: bool) -> Array:
    """Whether the origin is in all sets, and those that are active are cones there: their support is 0."""
    rounding = max(_CONIC, 8 * eps(problem.d)) if last_resort else _CONIC
    conic = jnp.abs(outcome.support) <= rounding * length(outcome.y) * length(problem.d)
    for block, y in zip(problem.blocks, outcome.y, strict=True):
        if block.linear:  # whose support has no rounding
            conic &= support(y, block.set.lower, block.set.upper) == 0
    return conic & (task.reach == 0) & ~outcome.exact


def _on_bounds(task: Task, coordinates: Coordinates, x: Array) -> tuple[Array, Array]:
    """x within the bounds on its entries and with the masked ones on theirs, and how far those were off."""
    if task.masks is None:
        return x, jnp.zeros((), x.dtype)
    exact = jnp.where(coordinates.given != task.point, task.masks.held(task.point), x)
    return task.masks.held(exact), length((x - exact) / coordinates.unit)


def _halfspace(problem: Problem, outcome: Outcome) -> tuple[Duals, Array]:
    """Duals, and their support, that hold the intersection. Those of a cost or a formula need an update."""
    own = outcome.evidence, outcome.support
    if not any(block.soft or block.formula for block in problem.blocks):
        return own
    return select(outcome.status == Status.INFEASIBLE, own, problem.supporting(outcome.x, outcome.y))


def report(
    task: Task,
    progress: Progress,
    coordinates: Coordinates,
    problem: Problem,
    outcome: Outcome,
    last_resort: bool,
) -> Progress:
    """The outcome in the user's terms. `last_resort` says that no attempt with more digits can follow."""
    unit, tolerance, converged = coordinates.unit, problem.tolerance, outcome.status == Status.CONVERGED
    iterate = coordinates.point(outcome.x)
    x, lifted = _on_bounds(task, coordinates, iterate)
    own, typical = length(x / unit), _typical_norm(coordinates.given / unit)
    # An answer of zero has no scale of its own, so a typical entry of the point stands in.
    zero = converged & (2 * own <= tolerance.at(typical)) & _at_apex(task, problem, outcome, last_resort)
    x, own = jnp.where(converged, jnp.where(zero, 0, x), iterate), jnp.where(zero, typical, own)
    released = converged & (lifted > tolerance.at(own) + 4 * eps(x) * problem.farthest)

    # The residual bounds the violation, which is measured only if it is wanted or that bound is too weak.
    violation = 4 * (outcome.residual + eps(x) * problem.farthest)
    doubtful = converged & (violation > tolerance.at(own))
    measure = functools.partial(coordinates.violation, problem, coordinates.inner_point(x))
    violation = measure() if task.whole else lax.cond(any_in_batch(doubtful), measure, lambda: violation)
    outside = violation > tolerance.at(own)

    deserved = jnp.maximum(_MOST_CREDIT * own, _TYPICAL_CREDIT * typical * last_resort)
    lenient = (tolerance.at(problem.credit) > tolerance.at(deserved) + tolerance.atol) & ~outcome.exact
    credit = jnp.where(lenient, deserved / 2, problem.credit / 10) * unit
    hopeless = outside & (outcome.exact | (10 * problem.credit < own))
    hopeless |= coordinates.remoteness(outcome.y) * task.rounding > tolerance.at(
        jnp.maximum(problem.credit, own)
    )
    tighter = converged & (lenient | outside) & ~hopeless & ~released
    status = jnp.where(converged & hopeless, Status.MAX_STEPS, outcome.status)
    status = jnp.where(tighter | released, AGAIN, status)

    order = np.argsort(np.concatenate([stack.indices for stack in task.sets.stacks]))
    bound = lower_bound(problem, *_halfspace(problem, outcome)) if task.whole else 0
    return Progress(
        x,
        coordinates.duals(outcome.y),
        status.astype(jnp.int32),
        outcome.steps,
        coordinates.distance(violation if task.whole else 0),
        coordinates.distance(bound),
        (culprits(problem, outcome.evidence) & (outcome.status == Status.INFEASIBLE))[order],
        jnp.where(released, GAP * progress.leeway, progress.leeway),
        jnp.where(tighter, credit, progress.credit),
    )
