"""Newton's method on the dual of two sets, of which one has a costly projection."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import any_in_batch, dot, length, select
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.accelerated import rose
from jaxbap.solvers.base import Solver, State


class _Memory(NamedTuple):
    trial: Array  # the dual of the second set to sweep from next
    damping: Array
    plain: Array  # whether `trial` is simply the last accepted dual


class NewtonCG(Solver):
    """A sweep over a costly set and a polyhedral one, then a Newton step on the second one's dual.

    Conjugate gradients find the step from the linearised projection, which is far cheaper than a new one.
    At damping 1 the step is Dykstra's own; the damping rises when a step raises the dual, which is dropped.
    For the nearest correlation matrix this is the method of Qi and Sun.
    """

    first: int = eqx.field(static=True)  # which of the two blocks is the costly one

    def init(self, problem: Problem, y: Duals | None) -> State:
        state = super().init(problem, y)
        damping = jnp.full((), 0.01, state.x.dtype)
        return state._replace(memory=_Memory(state.y[1 - self.first], damping, jnp.array(True)))

    def step(self, problem: Problem, state: State) -> State:
        costly, bounds = problem.blocks[self.first], problem.blocks[1 - self.first]
        (trial, damping, plain), t = state.memory, 1 / bounds.joint

        def visit_costly(y: Array) -> tuple[Array, Any]:
            z = problem.d - bounds.adjoint(y)
            u, p = costly.update(z, jnp.zeros(costly.shape, z.dtype))
            x = z - costly.adjoint(u)
            return bounds.apply(x), (x, u, p)

        _, slope, (x, u, p) = jax.linearize(visit_costly, trial, has_aux=True)
        y, q = bounds.update(x, trial, t)
        duals = [y, u] if self.first else [u, y]
        new = State(x - bounds.adjoint(y - trial), duals, dot((u, y), (p, q)), length(y - trial) / t)
        worse = rose(problem, state.objective, new.objective) | (new.residual > 10 * state.residual)
        worse &= ~plain

        progress = new.residual / problem.size
        relaxed = jnp.where(plain, damping, jnp.minimum(damping / 10, progress))
        damping = jnp.where(worse, jnp.clip(30 * damping, 0.01, 1), relaxed)
        goal = jnp.maximum(
            new.residual * jnp.minimum(0.1, progress), 1e-3 * problem.tolerance.at(problem.size)
        )
        active = (y != 0) | (bounds.set.lower == bounds.set.upper)

        def curvature(v: Array) -> Array:
            return active * (damping / t * v - (1 - damping) * slope(v))

        step = _conjugate_gradients(curvature, (y - trial) * active / t, jnp.where(worse, jnp.inf, goal))
        kept = select(worse, state._replace(memory=None), new)
        trial = jnp.where(
            worse, kept.y[1 - self.first], jnp.where(active & (new.residual > goal), trial + step, y)
        )
        return kept._replace(memory=_Memory(trial, damping, worse | (new.residual <= goal)))


def _conjugate_gradients(matvec: Any, b: Array, goal: Array) -> Array:
    def going(squares: Array) -> Array:
        return squares > goal**2

    def step(carry: Any) -> Any:
        u, r, p, squares, count = carry
        Mp = matvec(p)
        energy = dot(p, Mp)
        alpha = jnp.where(going(squares) & (energy > 0), squares / energy, 0)
        r -= alpha * Mp
        smaller = jnp.where(alpha > 0, dot(r, r), 0)
        return u + alpha * p, r, r + jnp.where(alpha > 0, smaller / squares, 0) * p, smaller, count + 1

    start = (jnp.zeros_like(b), b, b, dot(b, b), 0)
    return lax.while_loop(lambda carry: any_in_batch(going(carry[3])) & (carry[4] < 50), step, start)[0]
