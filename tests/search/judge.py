"""Solve and differentiate a batch under `jit`, and compare every point with its reference."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbap as bap
from tests.oracles.slopes import natural_size

RTOL = {"float32": 1e-4, "float64": 1e-6}  # the library's defaults
LONGEST_POINT = 10  # times the answer: a longer point does not loosen the tolerance further
POINT_ROUNDING = {"float32": 5e-5, "float64": 16 * np.finfo(float).eps}  # by the solver's arithmetic
REFERENCE_ERROR = 1e-11
SLOPE_TOLERANCE = 2e-3
COTANGENT_SIZE = 3  # a Gaussian cotangent seldom magnifies an error by more


class Found(NamedTuple):
    """What jaxbap returns, with each point flat."""

    x: np.ndarray
    status: np.ndarray
    slopes: dict[str, np.ndarray]  # by forward mode, along the reference's directions
    gradients: dict[str, np.ndarray]  # by reverse mode, from its cotangent
    arithmetic: str = "float64"  # Auto's. The paper's solvers keep the point's precision.


class Counts(NamedTuple):
    points: int = 0
    wrong_values: int = 0
    wrong_derivatives: int = 0  # NaN among them
    nan_derivatives: int = 0
    failures: int = 0  # whose status says so
    no_reference: int = 0  # for the value or some slope. The rest of such a point is checked.

    def plus(self, other):
        return Counts(*(a + b for a, b in zip(self, other, strict=True)))


class Verdict(NamedTuple):
    """For each point. Errors are in units of their tolerance, and NaN where nothing was compared."""

    status: np.ndarray
    value_errors: np.ndarray
    slope_errors: dict[str, np.ndarray]  # by parameter and mode
    not_finite: np.ndarray
    no_reference: np.ndarray

    @property
    def wrong_values(self):
        return self.value_errors > 1

    @property
    def wrong_derivatives(self):
        return self.not_finite | (np.array(list(self.slope_errors.values())) > 1).any(0)

    @property
    def counts(self):
        failed = self.status != bap.Status.CONVERGED
        flags = self.wrong_values, self.wrong_derivatives, self.not_finite, failed, self.no_reference
        return Counts(len(failed), *(int(flag.sum()) for flag in flags))

    def faults(self):
        """The index of each wrong point, and what is wrong with it."""
        errors = {"value": self.value_errors} | self.slope_errors
        for i in np.flatnonzero(self.wrong_values | self.wrong_derivatives):
            over = [f"{name}: {error[i]:.3g} tolerances" for name, error in errors.items() if error[i] > 1]
            yield i, "; ".join(["a derivative is not finite"] * int(self.not_finite[i]) + over)


def run(reference, solver, dtype):
    names = list(reference.directions)

    def solve(data):
        parameters = {name: array for name, array in data.items() if name != "point"}
        solution = bap.solve_batch(data["point"], **reference.batch.call(**parameters), solver=solver)
        return solution.x.reshape(reference.x.shape), solution.status

    @jax.jit
    def everything(data, directions, cotangent):
        x, linear, status = jax.linearize(solve, data, has_aux=True)
        in_turn = {
            name: jnp.stack([along * (name == other) for other in names])
            for name, along in directions.items()
        }
        slopes = dict(zip(names, jax.vmap(linear)(in_turn), strict=True))
        (gradients,) = jax.linear_transpose(linear, data)(cotangent)
        return x, status, slopes, ({name: g.reshape(len(x), -1) for name, g in gradients.items()})

    inputs = reference.batch.data, reference.directions, reference.cotangent
    found = jax.tree.map(np.asarray, everything(*jax.tree.map(lambda array: array.astype(dtype), inputs)))
    return Found(*found, "float64" if isinstance(solver, bap.Auto) else dtype)


def _value_errors(reference, found, dtype):
    x = found.x
    length, point = np.linalg.norm(reference.x, axis=1), reference.point_norms
    scale = np.maximum(np.minimum(point, LONGEST_POINT * length), length)
    allowed = RTOL[dtype] * scale + POINT_ROUNDING[found.arithmetic] * point + REFERENCE_ERROR
    return np.where(np.isfinite(x).all(1), np.linalg.norm(x - reference.x, axis=1) / allowed, np.inf)


def _slope_errors(reference, found, dtype):
    for name, slope in reference.slopes.items():
        allowed = SLOPE_TOLERANCE * natural_size(slope)
        yield f"{name}, forward", np.linalg.norm(found.slopes[name] - slope, axis=1) / allowed
        terms = found.gradients[name] * reference.directions[name].reshape(len(slope), -1)
        error = abs(terms.sum(1) - (reference.cotangent * slope).sum(1))
        yield f"{name}, reverse", error / (COTANGENT_SIZE * allowed + np.finfo(dtype).eps * abs(terms).sum(1))


def judge(reference, found, dtype):
    converged = found.status == bap.Status.CONVERGED
    derivatives = np.hstack([*found.slopes.values(), *found.gradients.values()])
    with np.errstate(invalid="ignore"):
        slope_errors = dict(_slope_errors(reference, found, dtype))
    return Verdict(
        found.status,
        np.where(converged, _value_errors(reference, found, dtype), np.nan),
        {name: np.where(converged, errors, np.nan) for name, errors in slope_errors.items()},
        converged & ~np.isfinite(derivatives).all(1),
        np.isnan(np.hstack([reference.x, *reference.slopes.values()])).any(1),
    )
