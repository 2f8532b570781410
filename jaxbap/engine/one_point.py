"""One point from start to end: set up, loop, attach the derivative, and translate back."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxbap.derivatives.implicit import differentiable
from jaxbap.engine import loop
from jaxbap.engine.call import Request, factorise
from jaxbap.engine.certificates import culprits, lower_bound
from jaxbap.numerics import constant, eps, length, opaque, precise, select
from jaxbap.problem.coordinates import Frame
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solution import Solution, Trace
from jaxbap.solvers.base import State
from jaxbap.stopping import Status


def _set_up(point: Any, init: Any, request: Request) -> tuple[Frame, Problem, Any, Duals | None]:
    point, init, request = opaque((point, init, request))
    layout = request.layout
    geometry, factors = request.factors or factorise(request.stacks, request.metric, request.solver, layout)
    flat = layout.flatten(point)
    frame = Frame(flat, layout.cast(request.stacks), geometry, layout)
    problem = frame.problem(flat, layout.cast(request.tolerance))
    problem = dataclasses.replace(problem, valid=problem.valid & request.solver.valid)
    if init is None:
        return frame, problem, factors, None
    # Duals so long that their rounding would stay in x are worse than none.
    start = constant(frame).start(constant(init))
    usable = 10 * eps(flat) * length(start) <= problem.tolerance.at(problem.size)
    return frame, problem, factors, select(usable, start, problem.zeros())


@precise
def solve_one(point: Any, init: Any, request: Request, vmapped: bool = False) -> Solution:
    frame, problem, factors, start = _set_up(point, init, request)
    fixed, fixed_frame, solver = constant((problem, frame, request.layout.cast(request.solver)))
    plan = solver.plan(fixed, constant(factors))
    max_steps = plan.max_steps if request.max_steps is None else request.max_steps
    outcome = loop.run(fixed, plan, start, max_steps, vmapped)

    blurred = fixed_frame.blur(outcome.y) > fixed.tolerance.at(jnp.maximum(fixed.norm, length(outcome.x)))
    status = jnp.where(blurred & (outcome.status == Status.CONVERGED), Status.MAX_STEPS, outcome.status)
    solved, invalid = status == Status.CONVERGED, status == Status.INVALID
    x = frame.point(differentiable(problem, outcome.x, outcome.y, solved, factors))
    x = jnp.where(solved, x, jnp.where(invalid, jnp.nan, fixed_frame.point(outcome.x)))
    indices = tuple(stack.indices for stack in request.stacks)
    conflict = culprits(fixed, outcome.evidence) & (outcome.status == Status.INFEASIBLE)
    return Solution(
        request.layout.restore(x),
        status.astype(jnp.int32),
        outcome.steps,
        jnp.where(invalid, jnp.nan, fixed_frame.violation(fixed, outcome.x)),
        jnp.where(invalid, 0, fixed_frame.distance(lower_bound(fixed, outcome.evidence, outcome.support))),
        conflict[np.argsort(np.concatenate(indices))[: request.sets]],
        fixed_frame.duals(outcome.y),
        indices,
    )


@precise
def trace_one(
    point: Any, init: Any, request: Request, steps: int, record: bool
) -> tuple[Any, tuple[Any, ...]]:
    """The history of exactly `steps` steps if `record`, and the last duals."""
    frame, problem, factors, start = constant(_set_up(point, init, request))
    solver = request.layout.cast(request.solver).plan(problem, factors).solver

    def step(state: Any, _: None) -> tuple[Any, Trace]:
        state = solver.step(problem, state)
        now: State = solver.iterate(problem, state)
        x = request.layout.restore(jnp.where(problem.valid, frame.point(now.x), jnp.nan))
        return state, Trace(x, frame.distance(frame.distance(now.objective)), frame.violation(problem, now.x))

    state, history = lax.scan(step, solver.init(problem, start), length=steps)
    return history if record else None, frame.duals(solver.iterate(problem, state).y)


def answer(solution: Solution, whole: bool) -> Any:
    """Unless `whole`, only what `project` needs, so that the compiler drops the rest."""
    return solution if whole else (solution.x, solution.status, solution.steps, solution.conflict)
