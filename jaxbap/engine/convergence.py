"""When an iterate counts as the solution."""

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps
from jaxbap.problem.problem import Problem
from jaxbap.solvers.base import Reading, Solver
from jaxbap.stopping import Status


def judge(
    problem: Problem,
    now: Reading,
    previous: Array,
    steps: Array,
    stride: int,
    solver: Solver,
) -> Array:
    """The status of an iterate, whose residual was `previous` `stride` steps ago.

    The error is the residual times a condition number, which is unknown. Every sign of a large one counts.
    """
    rounding = eps(problem.d)
    scale = jnp.maximum(problem.norm, now.moved / problem.stretch - problem.norm)  # ≤ max(‖point‖, ‖x‖)
    allowed = problem.tolerance.at(scale)
    noise = 2 * rounding * scale * problem.stretch

    # Duals far longer than their sum: the sets meet at a thin angle, or only touch.
    condition = 2 * now.duals / jnp.maximum(now.moved, 0.01 * scale + jnp.finfo(scale.dtype).tiny)
    # A change in long duals is rounded too, so a residual can hide in their last digit.
    unresolved = 0 if solver.exact else condition * rounding * now.duals
    condition = jnp.maximum(condition, 4)
    if not solver.exact:
        # The observed rate, of the whole run and of its last steps. A sudden drop waits for a second look.
        rate = (now.residual / previous) ** (1 / stride)
        recent = jnp.where((rate < 1) & (previous <= 1000 * allowed), 3 / (1 - rate), jnp.inf)
        # A slow error can hide behind faster ones. As error² ≤ ‖y − y*‖ · residual, a residual of the
        # tolerance squared leaves it no room; less is asked only where the structure rules out thin angles.
        unseen = jnp.minimum(scale / allowed, solver.hidden_condition(problem))
        unseen = jnp.minimum(unseen, allowed / (16 * noise))
        at_floor = now.residual <= 8 * (noise + rounding * now.duals)
        observed = jnp.where(at_floor, 0, jnp.maximum(recent, unseen))
        condition = jnp.maximum(condition, jnp.maximum(observed, steps / 20))

    error = condition * (now.residual + rounding * scale) + unresolved
    error += now.defect + rounding * problem.condition * scale
    status = jnp.where(error <= allowed, Status.CONVERGED, Status.MAX_STEPS)
    return jnp.where(jnp.isnan(now.residual + now.duals), Status.INVALID, status).astype(jnp.int32)
