"""Newton's method on the dual of two sets, of which one has a spectral projection."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.krylov import conjugate_gradients
from jaxbap.numerics import dot, length, select
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.solvers.accelerated import rose
from jaxbap.solvers.base import Solver, State

_CG_STEPS = 50  # past this, a new linearisation serves better than a more exact step


class _Memory(NamedTuple):
    trial: Array  # the dual of the second set to sweep from next
    damping: Array
    plain: Array  # whether `trial` is simply the last accepted dual


class NewtonCG(Solver):
    """A sweep over a spectral set and a polyhedral one, then a Newton step on the second one's dual.

    Conjugate gradients find the step from the linearised projection, which is far cheaper than a new one.
    At damping 1 the step is Dykstra's own; the damping rises when a step raises the dual, which is dropped.
    For the nearest correlation matrix this is the method of Qi and Sun.
    """

    first: int = eqx.field(static=True)  # which of the two blocks is the spectral one
    interval: int = eqx.field(static=True)  # steps of conjugate gradients between tests

    def init(self, problem: ScaledProblem, y: Duals | None) -> State:
        state = super().init(problem, y)
        damping = jnp.full((), 0.01, state.x.dtype)
        return state._replace(memory=_Memory(state.y[1 - self.first], damping, jnp.array(True)))

    def step(self, problem: ScaledProblem, state: State) -> State:
        spectral, bounds = problem.blocks[self.first], problem.blocks[1 - self.first]
        (trial, damping, plain), t = state.memory, 1 / bounds.lipschitz

        def visit_spectral(y: Array) -> tuple[Array, Any]:
            z = problem.d - bounds.adjoint(y)
            u, p = spectral.update(z, jnp.zeros(spectral.shape, z.dtype))
            x = z - spectral.adjoint(u)
            return bounds.apply(x), (x, u, p)

        _, slope, (x, u, p) = jax.linearize(visit_spectral, trial, has_aux=True)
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

        step = conjugate_gradients(
            curvature, (y - trial) * active / t, jnp.where(worse, jnp.inf, goal), _CG_STEPS, self.interval
        )
        kept = select(worse, state._replace(memory=None), new)
        trial = jnp.where(
            worse, kept.y[1 - self.first], jnp.where(active & (new.residual > goal), trial + step, y)
        )
        return kept._replace(memory=_Memory(trial, damping, worse | (new.residual <= goal)))
