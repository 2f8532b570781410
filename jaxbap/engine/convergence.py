"""When an iterate counts as the solution."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps
from jaxbap.problem.problem import Problem
from jaxbap.solvers.base import Plan, Reading
from jaxbap.stopping import Status

_LEAST_CONDITION = 4  # even sets at right angles leave an error of a few residuals
_STEPS_A_CONDITION = 20  # a run that gains all its digits takes about this many steps per unit of condition


def is_exact(problem: Problem, plan: Plan, residual: Array) -> Array:
    """Whether x came straight from the only set's projection, and so has no rounding of the point's in it."""
    direct = problem.is_one_projection and not problem.blocks[0].costly and plan.solver.overwritten(problem)
    return bool(direct) & (residual == 0)


def judge(problem: Problem, plan: Plan, now: Reading, previous: Array, stride: Any, steps: Array) -> Array:
    """The status of an iterate, whose residual was `previous` a stride ago.

    Unless the solver measures the error, that is the residual times a condition number, which is unknown.
    Every sign of a large one counts.
    """
    rounding, solver = eps(problem.d), plan.solver
    answer = now.moved / problem.stretch - problem.farthest  # at most ‖x‖
    scale, credit = jnp.maximum(problem.norm, answer), jnp.maximum(problem.credit, answer)
    allowed = problem.tolerance.at(credit)

    # Duals far longer than their sum: the sets meet at a thin angle, or only touch.
    thinness = 2 * now.duals / jnp.maximum(now.moved, 0.01 * scale + jnp.finfo(scale.dtype).tiny)
    condition = jnp.maximum(thinness, _LEAST_CONDITION)
    if now.error is not None:
        error = now.error + condition * rounding * scale
    elif solver.exact:
        error = condition * (now.residual + rounding * scale)
    else:
        # A metric lengthens the rounding. That excuses a residual only where no finish has more digits.
        noise = 2 * rounding * scale * (1 if plan.probation else problem.stretch)
        # The observed rate, of the whole run and of its last steps. A sudden drop waits for a second look.
        rate = (now.residual / previous) ** jnp.asarray(1 / stride, previous.dtype)
        recent = jnp.where((rate < 1) & (previous <= 1000 * allowed), 3 / (1 - rate), jnp.inf)
        recent = jnp.where(solver.superlinear, 0, recent)
        # A slow error can hide behind faster ones. As error² ≤ ‖y − y*‖ · residual, a residual of the
        # tolerance squared leaves it no room; less is asked only where the structure rules out thin angles.
        unseen = jnp.minimum(
            jnp.minimum(scale / allowed, solver.hidden_condition(problem)), allowed / (16 * noise)
        )
        at_floor = now.residual <= 8 * (noise + rounding * now.duals)
        observed = jnp.where(at_floor, 0, jnp.maximum(recent, unseen))
        condition = jnp.maximum(condition, jnp.maximum(observed, steps / _STEPS_A_CONDITION))
        # A change in long duals is rounded too, so a residual can hide in their last digit.
        error = condition * (now.residual + rounding * scale) + thinness * rounding * now.duals

    error += now.defect + rounding * problem.condition * scale
    converged = (error <= allowed) | is_exact(problem, plan, now.residual)
    status = jnp.where(converged, Status.CONVERGED, Status.MAX_STEPS)
    return jnp.where(jnp.isnan(now.residual + now.duals), Status.INVALID, status).astype(jnp.int32)
