"""What `Momentum` and `Anderson` share: a solver's step as a map on the duals, and a safeguard."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxbap.numerics import eps
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.solvers.auto import Auto
from jaxbap.solvers.base import Solver, State, check_solver


class Accelerated(Solver):
    """Starts `solver` afresh from extrapolated duals at each step, so its own memory is not kept."""

    solver: Solver

    def __check_init__(self) -> None:
        name = f"{type(self).__name__}: solver"
        if isinstance(check_solver(self.solver, name), Auto):
            raise TypeError(f"{name} cannot be Auto(), which accelerates by itself")

    def _step_from(self, problem: ScaledProblem, y: Duals) -> State:
        return self.solver.iterate(problem, self.solver.step(problem, self.solver.init(problem, y)))

    def check(self, sets: int) -> None:
        self.solver.check(sets)

    def placed(self, point: Array) -> Array:
        return self.solver.placed(point)

    @property
    def valid(self) -> Any:
        return self.solver.valid


def rose(problem: ScaledProblem, before: Array, after: Array) -> Array:
    """Whether the dual objective rose by more than rounding, or is NaN."""
    return ~(after <= before + 8 * eps(after) * (jnp.abs(before) + (problem.size * problem.metric.norm) ** 2))
