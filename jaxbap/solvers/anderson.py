"""Anderson's acceleration of a solver's step, with a safeguard. Not in the paper."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxbap.inputs import count
from jaxbap.numerics import eps, nonzero, select
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.solvers.accelerated import Accelerated, rose
from jaxbap.solvers.base import Solver, State


class _Memory(NamedTuple):
    """Of the map T on the duals, with g = T(y) − y."""

    g: Array
    dT: Array  # the last differences of T, newest first
    dg: Array
    known: Array  # how many of them count; −1 before the first step


class Anderson(Accelerated):
    """`solver`, each step taken from the best mix of the last `memory` steps.

    A step that raises the dual is dropped, and a plain one follows.
    """

    memory: int = eqx.field(static=True)

    def __init__(self, solver: Solver, memory: int = 5) -> None:
        self.solver = solver
        self.memory = count(memory, "Anderson: memory")

    def init(self, problem: Problem, y: Duals | None) -> State:
        state = super().init(problem, y)
        g = jnp.zeros_like(flatten(state.y[self.solver.overwritten(problem) :], state.x.dtype))
        history = jnp.zeros((self.memory, g.size), g.dtype)
        return state._replace(memory=_Memory(g, history, history, jnp.array(-1, jnp.int32)))

    def step(self, problem: Problem, state: State) -> State:
        (g, dT, dg, known), skip, dtype = state.memory, self.solver.overwritten(problem), state.x.dtype
        T = flatten(state.y[skip:], dtype)
        gram = dg @ dg.T
        scale = (jnp.arange(self.memory) < known) / nonzero(jnp.sqrt(jnp.diag(gram)))
        ridge = 100 * eps(g) * jnp.eye(self.memory, dtype=dtype)
        factor = jnp.linalg.cholesky(gram * scale * scale[:, None] + ridge)
        y = T - (scale * jnp.nan_to_num(cho_solve((factor, True), scale * (dg @ g)))) @ dT

        new = self._step_from(problem, state.y[:skip] + unflatten(y, state.y[skip:]))
        T_new = flatten(new.y[skip:], dtype)
        dT, dg = jnp.vstack([T_new - T, dT[:-1]]), jnp.vstack([T_new - y - g, dg[:-1]])
        # Near the solution the objective is too flat to show a bad step, and the residual has to.
        worse = rose(problem, state.objective, new.objective) | (new.residual > 10 * state.residual)
        worse &= known > 0
        kept = select(worse, state._replace(memory=g), new._replace(memory=T_new - y))
        return kept._replace(memory=_Memory(kept.memory, dT, dg, jnp.where(worse, 0, known + 1)))
