"""What the loop asks of a solver."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import dot, eps, length, select, tree_map
from jaxbap.problem.block import Block
from jaxbap.problem.problem import Duals, Problem
from jaxbap.tracing.lanes import Lanes


class State(NamedTuple):
    x: Array  # d − Σ yᵢ
    y: Duals
    support: Array  # Σ δ*(yᵢ, Cᵢ), or an upper bound on it where a yᵢ mixes several normals
    residual: Array  # how far (x, y) is from optimal: the change in the duals in a step of size 1
    memory: Any = None  # the solver's own

    @property
    def objective(self) -> Array:
        """The paper's h."""
        return dot(self.x, self.x) / 2 + self.support


class Reading(NamedTuple):
    """What the stopping rule reads off a state."""

    residual: Array
    duals: Array  # ‖y‖
    moved: Array  # ‖d − x‖
    defect: Any = 0.0  # an error in x that the residual does not show
    error: Array | None = None  # in x, if the solver measures it, as by the length of a Newton step
    steps: Array | None = None  # that `advance` took, if not those asked for


class Plan(eqx.Module):
    """How the loop is to run a solver.

    Attributes:
        stride: the steps between tests for convergence.
        patience: the steps before a point counts as stalled.
        resumes: whether more steps can help a point that has stalled.
        probation: if not 0, a finish awaits the point, which stalls early unless its residual falls well in
            each window of so many steps.
        lanes: the points to step together. By default as many as fit the cache, and at least `least_lanes`.
    """

    solver: "Solver"
    stride: int = eqx.field(static=True, default=1)
    patience: int = eqx.field(static=True, default=200)
    max_steps: int = eqx.field(static=True, default=100_000)
    resumes: bool = eqx.field(static=True, default=True, kw_only=True)
    probation: int = eqx.field(static=True, default=0, kw_only=True)
    lanes: Lanes | None = eqx.field(static=True, default=None, kw_only=True)
    least_lanes: int = eqx.field(static=True, default=4, kw_only=True)


class Solver(eqx.Module):
    """An algorithm on the dual, as a small frozen pytree."""

    exact: ClassVar[bool] = False  # whether one step ends at the solution or at a contradiction
    superlinear: ClassVar[bool] = False  # whether a sudden drop in the residual is to be expected

    def init(self, problem: Problem, y: Duals | None) -> Any:
        """The state at the duals y, or at zero."""
        x = problem.d if y is None else problem.d - problem.adjoint(y)
        unknown = jnp.full((), jnp.inf, x.dtype)
        return State(x, problem.zeros() if y is None else y, unknown, unknown)

    @abc.abstractmethod
    def step(self, problem: Problem, state: Any) -> Any:
        """One pass of the algorithm's outer loop."""

    def advance(self, problem: Problem, state: Any, steps: Any) -> Any:
        """What the loop runs between two tests for convergence."""
        if isinstance(steps, Array) or steps > 1:
            return self._repeated(steps, lambda state: self.advance(problem, state, 1), state)
        state = self.step(problem, state)
        if not self.mixes_steps:
            return state
        close = state.residual < eps(state.x) ** 0.4 * problem.size
        return state._replace(memory=select(close, self.init(problem, state.y).memory, state.memory))

    def _repeated(self, steps: Any, step: Callable[[Any], Any], state: Any) -> Any:
        unroll = self.unrolled and not isinstance(steps, Array)
        return lax.fori_loop(0, steps, lambda _, state: step(state), state, unroll=unroll)

    def iterate(self, problem: Problem, state: Any) -> State:
        """x and the duals of a state."""
        return state._replace(memory=None)

    def read(self, problem: Problem, state: Any) -> Reading:
        defect = length(problem.d - state.x - problem.adjoint(state.y))  # rounding that has built up in x
        return Reading(state.residual, length(state.y), length(problem.d - state.x), defect)

    def ray(self, problem: Problem, state: Any) -> tuple[Array, Duals, Array] | None:
        """x, duals and their support that may show a contradiction among the sets, if the solver has such."""
        return None

    def factorise(self, blocks: tuple[Block, ...]) -> Any:
        """Work on the matrices alone, which `plan` takes up. Raises if the options do not fit the sets."""
        return None

    def plan(self, problem: Problem, factors: Any) -> Plan:
        return Plan(self)

    def overwritten(self, problem: Problem) -> int:
        """How many leading blocks' duals a step ignores, so that acceleration can leave them out."""
        return 0

    def hidden_condition(self, problem: Problem) -> Any:
        """The largest condition number that the stopping rule allows for without having seen a sign of it."""
        return 100 if all(block.aligned for block in problem.blocks) else 1e6

    @property
    def mixes_steps(self) -> bool:
        """Whether the duals keep normals of early steps, which would spoil their last eight digits.

        If so, `advance` starts each step afresh from the duals once the residual is that small.
        """
        return False

    @property
    def unrolled(self) -> bool:
        """Whether `advance` writes its steps out, which saves an accelerator some launches in each."""
        return False

    @property
    def valid(self) -> Any:
        """Whether traced options are acceptable."""
        return True


def probe(problem: Problem, x: Array, y: Duals) -> Array:
    """The residual of any duals, at the price of one more projection onto each set."""
    return length(tree_map(jnp.subtract, problem.update(x, y)[0], y))


def check_solver(solver: Any, name: str) -> Solver:
    if not isinstance(solver, Solver):
        raise TypeError(f"{name} must be a solver, such as Dykstra(), not {solver!r}")
    return solver
