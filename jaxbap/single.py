"""One point from start to end: set up, loop, attach the derivative, and translate back."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxbap import loop
from jaxbap.derivatives import differentiable
from jaxbap.numerics import constant, precise
from jaxbap.problem.frame import Frame
from jaxbap.problem.problem import Duals, Problem, owners
from jaxbap.request import Request, factorise
from jaxbap.solution import Solution, Trace
from jaxbap.solvers.base import State
from jaxbap.stopping import Status


def _set_up(point: Any, init: Any, request: Request) -> tuple[Frame, Problem, Any, Duals | None]:
    layout = request.layout
    geometry, factors = request.factors or factorise(request.stacks, request.metric, request.solver, layout)
    flat = layout.flatten(point)
    frame = Frame(flat, layout.cast(request.stacks), geometry, layout)
    problem = frame.problem(flat)
    problem = dataclasses.replace(problem, valid=problem.valid & request.solver.valid)
    return frame, problem, factors, None if init is None else constant(frame).start(constant(init))


@precise
def solve_one(point: Any, init: Any, request: Request) -> Solution:
    frame, problem, factors, start = _set_up(point, init, request)
    fixed, fixed_frame, solver, (rtol, atol) = constant(
        (problem, frame, *request.layout.cast((request.solver, request.tolerance)))
    )
    plan = solver.plan(fixed, constant(factors))
    max_steps = plan.max_steps if request.max_steps is None else request.max_steps
    outcome = loop.run(fixed, plan, start, request.tolerance._make((rtol, atol / frame.unit)), max_steps)

    solved, invalid = outcome.status == Status.CONVERGED, outcome.status == Status.INVALID
    x = frame.point(differentiable(problem, outcome.x, outcome.y, solved, factors))
    x = jnp.where(solved, x, jnp.where(invalid, jnp.nan, fixed_frame.point(outcome.x)))
    conflict = (
        jnp.zeros(request.sets, bool).at[owners(problem.blocks)].max(outcome.conflict & ~invalid, mode="drop")
    )
    return Solution(
        request.layout.restore(x),
        outcome.status,
        outcome.steps,
        jnp.where(invalid, jnp.nan, fixed_frame.violation(fixed, outcome.x)),
        jnp.where(invalid, 0, fixed_frame.distance(outcome.bound)),
        conflict,
        fixed_frame.duals(outcome.y),
        tuple(stack.indices for stack in request.stacks),
    )


@eqx.filter_jit
@precise
def trace_one(
    point: Any, init: Any, request: Request, steps: int, record: bool = True
) -> tuple[Any, tuple[Any, ...]]:
    """The history of exactly `steps` steps, and the last duals."""
    frame, problem, factors, start = constant(_set_up(point, init, request))
    solver = request.layout.cast(request.solver).plan(problem, factors).solver

    def step(state: Any, _: None) -> tuple[Any, Trace]:
        state = solver.step(problem, state)
        now: State = solver.iterate(problem, state)
        x = request.layout.restore(jnp.where(problem.valid, frame.point(now.x), jnp.nan))
        return state, Trace(x, frame.distance(frame.distance(now.objective)), frame.violation(problem, now.x))

    state, history = lax.scan(step, solver.init(problem, start), length=steps)
    return history if record else None, frame.duals(solver.iterate(problem, state).y)


def answer(solution: Solution, whole: bool) -> Solution | tuple[Any, Array, Array, Array]:
    """Unless `whole`, only what `project` needs, so that the compiler drops the rest."""
    return solution if whole else (solution.x, solution.status, solution.steps, solution.conflict)
