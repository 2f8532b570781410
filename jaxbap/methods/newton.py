"""The finish for curved sets: an augmented Lagrangian, minimised by the semismooth Newton method."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxbap.numerics import dot, eps, length, tree_map
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.base import Plan, Solver, State


class Newton(Solver):
    """A step minimises ½‖x − d‖² + σ/2 Σ dist(Lᵢx + yᵢ/σ, Sᵢ)², and updates y. `State.memory` is σ.

    The error falls by about 1 / (1 + σθ²) a step where sets meet at the angle θ, so σ grows as far as
    rounding allows.
    """

    def init(self, problem: Problem, y: Duals | None) -> State:
        return super().init(problem, y)._replace(memory=jnp.full((), 30, problem.d.dtype))

    def step(self, problem: Problem, state: State) -> State:
        sigma, d = state.memory, problem.d

        def gradient(x: Array) -> tuple[Array, tuple[Duals, Array]]:
            y, c = problem.update(x, state.y, sigma)
            return x - d + problem.adjoint(y), (y, c.sum())

        def descend(carry: Any) -> Any:
            x, _, _, count = carry
            g, curvature, duals = jax.linearize(gradient, x, has_aux=True)
            hessian = jax.vmap(curvature)(jnp.eye(x.size, dtype=x.dtype))
            direction = -cho_solve((jnp.linalg.cholesky(hessian), True), g)
            t, (g, duals) = _line_search(lambda t: gradient(x + t * direction), (g, duals), direction)
            blur = eps(x) * (length(x) + length(d))
            settled = (length(g) <= sigma * blur) | (t * length(direction) <= blur)
            return x + t * direction, duals, ~settled & jnp.isfinite(length(g)), count + 1

        start = (state.x, (state.y, state.support), jnp.array(True), jnp.array(0))
        x, (y, support), *_ = lax.while_loop(lambda carry: carry[2] & (carry[3] < 30), descend, start)
        residual = length(tree_map(jnp.subtract, y, state.y)) / sigma
        largest = 0.1 * eps(x) ** -0.6
        sigma = jnp.minimum(jnp.where(residual > 0.05 * state.residual, 10 * sigma, sigma), largest)
        return State(x, y, support, residual, sigma)

    def plan(self, problem: Problem, factors: None) -> Plan:
        return Plan(self, max_steps=50)


def _line_search(gradient: Any, at_zero: Any, direction: Array) -> tuple[Array, Any]:
    """A step in (0, 1] near the minimum along `direction`, and what `gradient` returns there.

    Bisects on the slope, which rounding blurs far less than the value.
    """
    initial = dot(at_zero[0], direction)

    def bisect(carry: Any) -> Any:
        low, high, _, _, _, count = carry
        t = jnp.where(count == 0, 1, (low + high) / 2).astype(direction.dtype)
        at_t = gradient(t)
        slope = dot(at_t[0], direction)
        found = (slope <= -0.01 * initial) & ((count == 0) | (slope >= 0.3 * initial))
        return jnp.where(slope < 0, t, low), jnp.where(slope < 0, high, t), t, at_t, found, count + 1

    zero = jnp.zeros((), direction.dtype)
    start = (zero, zero + 1, zero, at_zero, ~(initial < 0), jnp.array(0))
    return lax.while_loop(lambda carry: ~carry[4] & (carry[5] < 50), bisect, start)[2:4]
