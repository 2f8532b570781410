"""One point from start to end: set up, loop, attach the derivative, and translate back."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbap.derivatives.implicit import differentiable
from jaxbap.engine import loop
from jaxbap.engine.call import CheckedCall, factorise
from jaxbap.engine.certificates import culprits, lower_bound
from jaxbap.numerics import constant, eps, length, opaque, precise, select
from jaxbap.problem.coordinates import Coordinates
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solution import Solution, Trace
from jaxbap.solvers.base import State
from jaxbap.stopping import Status


def _set_up(point: Any, init: Any, call: CheckedCall) -> tuple[Coordinates, Problem, Any, Duals | None]:
    point, init, call = opaque((point, init, call))
    layout = call.layout
    geometry, factors = call.factors or factorise(call.stacks, call.metric, call.solver, layout)
    flat = layout.flatten(point)
    coordinates = Coordinates(flat, layout.cast(call.stacks), geometry, layout)
    problem = coordinates.problem(flat, layout.cast(call.tolerance))
    problem = dataclasses.replace(problem, valid=problem.valid & call.solver.valid)
    if init is None:
        return coordinates, problem, factors, None
    # Duals so long that their rounding would stay in x are worse than none.
    start = constant(coordinates).start(constant(init))
    usable = 10 * eps(flat) * length(start) <= problem.tolerance.at(problem.size)
    return coordinates, problem, factors, select(usable, start, problem.zeros())


@precise
def solve_one(point: Any, init: Any, call: CheckedCall, vmapped: bool = False) -> Solution:
    coordinates, problem, factors, start = _set_up(point, init, call)
    fixed, fixed_coordinates, solver = constant((problem, coordinates, call.layout.cast(call.solver)))
    plan = solver.plan(fixed, constant(factors))
    max_steps = plan.max_steps if call.max_steps is None else call.max_steps
    outcome = loop.run(fixed, plan, start, max_steps, vmapped)

    blurred = fixed_coordinates.blur(outcome.y) > fixed.tolerance.at(
        jnp.maximum(fixed.norm, length(outcome.x))
    )
    status = jnp.where(blurred & (outcome.status == Status.CONVERGED), Status.MAX_STEPS, outcome.status)
    solved, invalid = status == Status.CONVERGED, status == Status.INVALID
    x = coordinates.point(differentiable(problem, outcome.x, outcome.y, solved, factors))
    x = jnp.where(solved, x, jnp.where(invalid, jnp.nan, fixed_coordinates.point(outcome.x)))
    indices = tuple(stack.indices for stack in call.stacks)
    conflict = culprits(fixed, outcome.evidence) & (outcome.status == Status.INFEASIBLE)
    return Solution(
        call.layout.restore(x),
        status.astype(jnp.int32),
        outcome.steps,
        jnp.where(invalid, jnp.nan, fixed_coordinates.violation(fixed, outcome.x)),
        jnp.where(
            invalid, 0, fixed_coordinates.distance(lower_bound(fixed, outcome.evidence, outcome.support))
        ),
        conflict[np.argsort(np.concatenate(indices))[: call.sets]],
        fixed_coordinates.duals(outcome.y),
        indices,
    )


@precise
def trace_one(
    point: Any, init: Any, call: CheckedCall, steps: int, record: bool
) -> tuple[Any, tuple[Any, ...]]:
    """The history of exactly `steps` steps if `record`, and the last duals."""
    coordinates, problem, factors, start = constant(_set_up(point, init, call))
    solver = call.layout.cast(call.solver).plan(problem, factors).solver

    def step(state: Any, _: None) -> tuple[Any, Trace]:
        state = solver.step(problem, state)
        now: State = solver.iterate(problem, state)
        x = call.layout.restore(jnp.where(problem.valid, coordinates.point(now.x), jnp.nan))
        return state, Trace(
            x,
            coordinates.distance(coordinates.distance(now.objective)),
            coordinates.violation(problem, now.x),
        )

    state, history = lax.scan(step, solver.init(problem, start), length=steps)
    return history if record else None, coordinates.duals(solver.iterate(problem, state).y)


def answer(solution: Solution, whole: bool) -> Any:
    """Unless `whole`, only what `project` needs, so that the compiler drops the rest."""
    return solution if whole else (solution.x, solution.status, solution.steps, solution.conflict)
