"""The default solver. Its methods, and the rules by which it chooses, are in `jaxbap.methods`."""

from typing import Any

from jaxbap.problem.problem import Problem
from jaxbap.solvers.base import Solver


class Auto(Solver):
    """The fastest sound method for the sets, chosen by their structure alone.

    A point on which that method stalls gets a second-order finish in float64.
    """

    def step(self, problem: Problem, state: Any) -> Any:
        raise TypeError("Auto has no step of its own: it stands for the method that suits the sets")
