"""The exact finish for polyhedra."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxbap.methods.douglas_rachford import support
from jaxbap.numerics import eps, length
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.qp.active_set import project_polyhedron
from jaxbap.solvers.base import Plan, Solver, State, probe


class Pivoting(Solver):
    """A step is the whole active-set method on all rows, whatever the duals were."""

    exact: ClassVar = True

    def init(self, problem: Problem, y: Duals | None) -> State:
        return super().init(problem, None)._replace(memory=problem.zeros())

    def step(self, problem: Problem, state: State) -> State:
        blocks, dtype = problem.blocks, problem.d.dtype
        A = jnp.concatenate([block.matrix() for block in blocks])
        sizes = jnp.linalg.norm(A, axis=1)
        sizes = jnp.where(sizes > eps(A) ** 0.5, sizes, 1)
        lower = flatten([block.set.lower for block in blocks], dtype) / sizes
        upper = flatten([block.set.upper for block in blocks], dtype) / sizes
        noise = eps(A) * length(problem.d)
        x, *duals = project_polyhedron(A / sizes[:, None], lower, upper, problem.d, noise)
        y, ray = (unflatten(u / sizes, blocks) for u in duals)
        # Probing with short duals keeps the rounding of long ones out of the residual.
        residual = probe(problem, x, [jnp.clip(u, -1, 1) for u in y])
        return State(x, y, support(problem, y), residual, ray)

    def ray(self, problem: Problem, state: State) -> tuple[Duals, Array]:
        """Duals, and their support, that may show that the rows have no common point."""
        return state.memory, support(problem, state.memory)

    def plan(self, problem: Problem, factors: None) -> Plan:
        return Plan(self, max_steps=1)
