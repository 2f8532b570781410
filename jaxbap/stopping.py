"""When an iterate counts as the solution."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.inputs import as_floats, is_readable
from jaxbap.numerics import eps
from jaxbap.problem.problem import Problem
from jaxbap.solvers.base import Reading

_THINNEST_ANGLE = 1e-4  # between two sets; down to it, no error can hide behind a faster one


class Status(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0  # x is the projection, to the tolerance
    MAX_STEPS = 1  # the steps ran out before that could be shown
    INFEASIBLE = 2  # the sets have no common point
    INVALID = 3  # the point or a traced parameter is not acceptable, or a projection gave NaN


class Tolerance(NamedTuple):
    """‖x − x*‖ ≤ atol + rtol · max(‖point‖, ‖x*‖)."""

    rtol: Any
    atol: Any

    @classmethod
    def of(cls, rtol: Any, atol: Any, dtype: Any) -> "Tolerance":
        """The user's tolerance, checked."""
        double = dtype == np.float64
        rtol = as_floats((1e-6 if double else 1e-4) if rtol is None else rtol, "rtol")
        atol = as_floats(0.0 if atol is None else atol, "atol")
        for name, value in (("rtol", rtol), ("atol", atol)):
            if value.shape != () or (is_readable(value) and not 0 <= np.asarray(value) < np.inf):
                raise ValueError(f"{name} must be one finite number, at least 0, not {value}")
        least = 1e-14 if double else 1e-6
        if is_readable((rtol, atol)) and np.asarray(rtol) < 0.99 * least and np.asarray(atol) == 0:
            remedy = "No dtype here is finer than that of jax_enable_x64." if double else FLOAT64_REMEDY
            raise ValueError(
                f"rtol = {float(rtol):g} is below {least:g}, the least that {dtype} can reach. {remedy}"
            )
        return cls(rtol, atol)


FLOAT64_REMEDY = 'For more, call jax.config.update("jax_enable_x64", True) and pass a float64 point.'


def judge(
    problem: Problem,
    tolerance: Tolerance,
    now: Reading,
    previous: Array,
    steps: Array,
    stride: int,
    blind: bool,
) -> Array:
    """The status of an iterate, whose residual was `previous` `stride` steps ago.

    The error is the residual times a condition number, which is unknown. Every sign of a large one counts.
    `blind` is for solvers that see nothing of a thin angle until faster errors have died out.
    """
    rounding = eps(problem.d)
    scale = jnp.maximum(problem.size, now.moved / problem.stretch - problem.size)
    allowed = tolerance.atol + tolerance.rtol * scale
    noise = 2 * rounding * scale * problem.stretch

    # Duals far longer than their sum: the sets meet at a thin angle, or only touch.
    condition = jnp.maximum(
        4, 2 * now.duals / jnp.maximum(now.moved, 0.01 * scale + jnp.finfo(scale.dtype).tiny)
    )
    if not now.exact:
        # The observed rate, of the whole run and of its last steps. A sudden drop waits for a second look.
        rate = (now.residual / previous) ** (1 / stride)
        recent = jnp.where((rate < 1) & (previous <= 1000 * allowed), 3 / (1 - rate), jnp.inf)
        unseen = jnp.minimum(1 / _THINNEST_ANGLE if blind else 10, allowed / (16 * noise))
        unseen = jnp.minimum(unseen, scale / allowed)  # error² ≤ ‖y − y*‖ · residual
        at_floor = now.residual <= 8 * (noise + rounding * now.duals)
        observed = jnp.where(at_floor, 0, jnp.maximum(recent, unseen))
        condition = jnp.maximum(condition, jnp.maximum(observed, steps / 20))

    error = condition * (now.residual + rounding * scale) + now.defect + rounding * problem.condition * scale
    status = jnp.where(error <= allowed, Status.CONVERGED, Status.MAX_STEPS)
    return jnp.where(jnp.isnan(now.residual + now.duals), Status.INVALID, status).astype(jnp.int32)
