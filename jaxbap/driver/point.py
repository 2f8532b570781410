"""One point's part of a call: its problem, the solve of whatever batch it is in, and its derivative."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.batch import Batch
from jaxbap._jax.deferred import deferred
from jaxbap._jax.platforms import Target
from jaxbap.auto.prepare import preparer, setting
from jaxbap.auto.select import choose
from jaxbap.derivatives.implicit import Solved, tangents_at
from jaxbap.derivatives.smoothed import smoothed_tangents
from jaxbap.driver.call import Call
from jaxbap.driver.solve import Inputs, Request, Result, solve_points
from jaxbap.driver.task import UNATTAINABLE, Task
from jaxbap.numerics import constant, opaque, precise, tree_map
from jaxbap.solution import Solution, Trace
from jaxbap.stopping import Status


class Answer(NamedTuple):
    """What `project` needs of a solution."""

    x: Any
    status: Array  # which may be `UNATTAINABLE`
    steps: Array
    conflict: Array


def _inputs(point: Any, init: Any, call: Call) -> Inputs:
    point, init, call = opaque((point, init, call))
    problem = call.problem(tree_map(call.options.solver.placed, point))
    start = None if init is None else constant(problem).from_public_duals(constant(init))
    valid = True if call.smoothing is None else (call.smoothing >= 0) & (call.smoothing < jnp.inf)
    return Inputs(problem, call.options._replace(valid=valid), start, call.known)


@eqx.filter_custom_jvp
def _solved(inputs: Inputs, smoothing: Any, request: Request) -> Result:
    problem = inputs.problem
    x = problem.point
    duals = problem.zeros()
    number = jnp.zeros((), problem.point.dtype)
    integer = jnp.int32(0)
    conflict = jnp.zeros(sum(map(len, problem.constraints)), bool)
    like = Result(
        x,
        integer,
        integer,
        conflict,
        (number, number, duals) if request.full else None,
        (x, duals) if request.differentiable else None,
    )
    return deferred(functools.partial(solve_points, request), inputs, like)


@_solved.def_jvp
@precise
def _(primals: Any, tangents: Any) -> tuple[Result, Result]:
    inputs, smoothing, request = primals
    result = _solved(inputs, smoothing, request._replace(differentiable=True))
    (point, duals), x = constant(result.clipped), constant(result.x)
    solved = Solved(x, duals, point, result.status == Status.CONVERGED, inputs.known, constant(smoothing))
    smoothed = request.structure.smoothed
    rule = tangents_at if smoothed is None else smoothed_tangents
    dx, dy = rule(smoothed or request.structure, inputs.problem, tangents[0].problem, solved)
    result = result if request.differentiable else result._replace(clipped=None)
    change = tree_map(lambda _: None, result)._replace(x=dx)
    return result, change._replace(evidence=(None, None, dy)) if request.full else change


@precise
def solve_point(point: Any, init: Any, call: Call, request: Request) -> Solution | Answer:
    inputs = _inputs(point, init, call)
    result = _solved(inputs, call.smoothing, request)
    x, conflict = call.layout.restore(result.x), result.conflict[: call.sets]
    if result.evidence is None:
        return Answer(x, result.status, result.steps, conflict)
    violation, bound, duals = result.evidence
    status = jnp.where(result.status == UNATTAINABLE, Status.MAX_STEPS, result.status)
    indices = tuple(stack.indices for stack in call.stacks)
    return Solution(
        x,
        status.astype(jnp.int32),
        result.steps,
        violation,
        bound,
        conflict,
        inputs.problem.public_duals(duals),
        indices,
    )


@precise
def trace_point(point: Any, init: Any, call: Call, steps: int, record: bool) -> tuple[Any, tuple[Any, ...]]:
    """The history of exactly `steps` steps if `record`, and the last duals."""

    def history(batch: Batch, target: Target) -> Any:
        where, first = setting(batch, call.structure, target), batch.first()
        method = choose(first.options.solver, where, call.layout.dtype).method
        prepared = preparer(method, batch, where, target, first.known)

        def one(given: Inputs) -> Any:
            task = Task.of(given.problem, given.options, *prepared(given.problem))._replace(entry_bounds=None)
            coordinates, problem, start = task.set_up(task.start(given.start))
            solver = method.solver(problem, task.scaling, target.accelerator, task.options.solver)

            def step(state: Any, _: None) -> tuple[Any, Trace | None]:
                now = solver.iterate(problem, state := solver.step(problem, state))
                x = jnp.where(problem.valid, coordinates.point_to_user(now.x), jnp.nan)
                distance = coordinates.distance_to_user
                objective = problem.metric.length(now.x) ** 2 / 2 + now.support
                return state, Trace(
                    x, distance(distance(objective)), distance(problem.violation(now.x))
                ) if record else None

            state, steps_taken = lax.scan(step, solver.init(problem, given.start and start), length=steps)
            return steps_taken, task.duals_to_user(coordinates, solver.iterate(problem, state).y)

        return batch.map(one)

    inputs = constant(_inputs(point, init, call))
    numbers = jax.ShapeDtypeStruct((steps,), call.layout.dtype)
    like = Trace(numbers.update(shape=(steps, call.layout.size)), numbers, numbers) if record else None  # type: ignore[arg-type]
    found, duals = deferred(history, inputs, (like, inputs.problem.zeros()))
    return found and found._replace(x=jax.vmap(call.layout.restore)(found.x)), inputs.problem.public_duals(
        duals
    )
