"""Greedy descent of the dual, for a warm start (section 2.1)."""

import jax.numpy as jnp

from jaxbap.numerics import length, tree_map
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.solvers.base import Solver, State


class Greedy(Solver):
    """From zero duals, each step updates the one set that lowers the dual most."""

    def init(self, problem: ScaledProblem, y: Duals | None) -> State:
        return super().init(problem, None)._replace(memory=jnp.zeros(problem.m, problem.d.dtype))

    def step(self, problem: ScaledProblem, state: State) -> State:
        if not problem.m:
            return state
        y, c = problem.update(state.x, state.y)
        change = tree_map(jnp.subtract, y, state.y)
        moves = problem.normals(change)
        rise = jnp.sum(moves * (moves / 2 - state.x), axis=1) + c - state.memory
        chosen = jnp.arange(problem.m) == jnp.argmin(rise)
        y, c = tree_map(jnp.add, state.y, problem.scale(chosen, change)), jnp.where(chosen, c, state.memory)
        return State(problem.d - problem.adjoint(y), y, c.sum(), length(change), c)
