"""Newton's method on the dual of two sets, of which one has a costly projection."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.iterative import conjugate_gradients
from jaxbap.methods.method import Method, Structure
from jaxbap.numerics import dot, length, select
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.accelerated import rose
from jaxbap.solvers.base import Plan, Solver, State

_CG_STEPS = 50  # past this, a new linearisation serves better than a more exact step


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
    stride: int = eqx.field(static=True)  # steps of conjugate gradients between tests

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

        step = conjugate_gradients(
            curvature, (y - trial) * active / t, jnp.where(worse, jnp.inf, goal), _CG_STEPS, self.stride
        )
        kept = select(worse, state._replace(memory=None), new)
        trial = jnp.where(
            worse, kept.y[1 - self.first], jnp.where(active & (new.residual > goal), trial + step, y)
        )
        return kept._replace(memory=_Memory(trial, damping, worse | (new.residual <= goal)))


def _costly_one(blocks: tuple[Block, ...]) -> int | None:
    """Which of two blocks is one spectral set, if the other is flat."""
    for first, (costly, other) in enumerate((blocks, blocks[::-1]) if len(blocks) == 2 else ()):
        if costly.costly and costly.exact and other.linear and (other.exact or other.kind is Kind.ROWS):
            return first
    return None


def _plan(problem: Problem, structure: Structure, _: None) -> Plan:
    solver = NewtonCG(_costly_one(problem.blocks) or 0, 4 if structure.accelerator else 1)
    return Plan(solver, patience=100, least_lanes=128)


SPECTRAL_AND_FLAT = Method(
    applies=lambda structure: _costly_one(structure.blocks) is not None and not structure.soft,
    plan=_plan,
)
