"""Pivots for polyhedra: the paper's SHQP step with all halfspaces, which is exact."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg import dense
from jaxbap.methods.method import Finish, Method, Structure
from jaxbap.methods.sweeps import is_one_set
from jaxbap.numerics import eps, length, select
from jaxbap.problem.pieces import Pieces
from jaxbap.problem.problem import Duals, Problem
from jaxbap.qp.active_set import project_polyhedron
from jaxbap.qp.side_by_side import Rows, project_tiny
from jaxbap.solvers.base import Plan, Reading, Solver, State
from jaxbap.tracing.lanes import Lanes

# Variables and rows. Past them, the rank-one updates lose to Newton steps or to matrix products.
_TINY, _TINY_ROWS = 12, 512


class _State(NamedTuple):
    x: Array
    multipliers: Array
    ray: Any
    pivots: Array
    guess: Array | None = None


class Pivoting(Solver):
    """A step is the whole active-set method on all rows, whatever the duals were."""

    pieces: Pieces
    A: Array  # with rows of length 1, or negligible
    sizes: Array  # that the rows had
    exact: ClassVar = True

    def __init__(self, problem: Problem) -> None:
        self.pieces = Pieces(problem.blocks, problem.d.dtype)
        A = jnp.concatenate([block.matrix() for block in self.pieces.blocks])
        sizes = jnp.linalg.norm(A, axis=1)
        self.sizes = jnp.where(sizes > eps(A) ** 0.5, sizes, 1)
        self.A = A / self.sizes[:, None]

    def init(self, problem: Problem, y: Duals | None) -> _State:
        return _State(problem.d, jnp.zeros_like(self.sizes), jnp.zeros_like(self.sizes), jnp.int32(1))

    def _bounds(self) -> tuple[Array, Array]:
        lower, upper = self.pieces.bounds()
        return lower / self.sizes, upper / self.sizes

    def _caps(self) -> Array | None:
        elasticity = self.pieces.elasticity()
        return None if elasticity is None else elasticity[0] * self.sizes

    def step(self, problem: Problem, state: _State) -> _State:
        noise = eps(self.A) * length(problem.d)
        x, multipliers, ray = project_polyhedron(self.A, *self._bounds(), problem.d, noise, problem.rounding)
        return state._replace(x=x, multipliers=multipliers, ray=ray)

    def read(self, problem: Problem, state: _State) -> Reading:
        values, y = self.A @ state.x * self.sizes, state.multipliers
        # Probing with short duals keeps the rounding of long ones out of the residual.
        change = values - jnp.clip(values + jnp.clip(y, -1, 1), *self.pieces.bounds())
        residual = length(change if (caps := self._caps()) is None else jnp.clip(change, -caps - y, caps - y))
        return Reading(
            residual,
            length(y),
            length(problem.d - state.x),
            length(problem.d - state.x - y @ self.A),
            steps=state.pivots,
        )

    def _duals(self, multipliers: Array) -> tuple[Duals, Array]:
        return self.pieces.merged(multipliers / self.sizes), self.pieces.support(multipliers / self.sizes)

    def iterate(self, problem: Problem, state: _State) -> State:
        return State(state.x, *self._duals(state.multipliers), self.read(problem, state).residual)

    def ray(self, problem: Problem, state: _State) -> tuple[Array, Duals, Array] | None:
        return None if state.ray is None else (state.x, *self._duals(state.ray))


class TinyPivoting(Pivoting):
    """The same by quicker and less exact pivots, which start from the duals' rows and count as steps."""

    stride: int = eqx.field(static=True)  # pivots between tests

    def __init__(self, problem: Problem, stride: int) -> None:
        super().__init__(problem)
        self.stride = stride

    def init(self, problem: Problem, y: Duals | None) -> _State:
        guess, (lower, upper) = None if y is None else self.pieces.split(y) * self.sizes, self._bounds()
        guess = None if guess is None else jnp.where(jnp.isinf(jnp.where(guess > 0, upper, lower)), 0, guess)
        return super().init(problem, y)._replace(ray=None, guess=guess)

    def step(self, problem: Problem, state: _State) -> _State:
        x, multipliers, pivots = project_tiny(
            Rows(self.A, *self._bounds(), problem.d, state.guess, self._caps()), self.stride
        )
        found = state._replace(x=x, multipliers=multipliers, pivots=pivots)
        return select(jnp.isfinite(length((x, multipliers))), found, state)  # a breakdown is only a stall

    def read(self, problem: Problem, state: _State) -> Reading:
        """More than rounding is left only by a row that seemed to depend on others, at a thin angle."""
        now = super().read(problem, state)
        noise = 8 * eps(state.x) * (problem.size * problem.stretch + now.duals)
        return now._replace(defect=now.defect + jnp.where(now.residual > noise, jnp.inf, 0))


def _fits(structure: Structure, _: Any) -> bool:
    small = dense.fits(structure.duals, structure.n)
    few = not structure.accelerator or structure.band is None  # a pivot is a wait, and sparse rows are many
    return structure.polyhedral and small and few and not structure.soft and not is_one_set(structure)


def _tiny(structure: Structure) -> bool:
    """Matrix products win only where a batch shares the matrix, and the rows are hard."""
    alone = structure.single or not structure.shared or structure.soft
    squared = any(block.penalty.squared for block in structure.blocks if block.penalty)
    return (
        alone
        and structure.polyhedral
        and not squared
        and structure.n <= _TINY
        and structure.duals <= _TINY_ROWS
    )


def _tiny_plan(problem: Problem, structure: Structure, _: None) -> Plan:
    # All lanes wait for the slowest, and on a CPU 16 fill the vector units.
    lanes = Lanes.of(structure.duals * structure.n, cpu=16)
    return Plan(TinyPivoting(problem, 4 if structure.accelerator else 1), resumes=False, lanes=lanes)


TINY_POLYHEDRA = Method(_tiny, _tiny_plan)
DENSE_POLYHEDRA = Finish(
    applies=_fits,
    plan=lambda problem, _: Plan(Pivoting(problem), max_steps=1),
    probation=lambda structure: 100,
    refutes=True,
)
