"""The default solver. Its methods, and the rules by which it chooses, are in `jaxbap.auto`."""

from typing import Any

from jaxbap.problem.scaled import ScaledProblem
from jaxbap.solvers.base import Solver


class Auto(Solver):
    """The method that is estimated to be fastest for the sets. `explain` says which, and why."""

    def step(self, problem: ScaledProblem, state: Any) -> Any:
        raise TypeError("Auto has no step of its own: it stands for the method that suits the sets")
