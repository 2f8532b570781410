"""One point from start to end: set up, settle, attach the derivative, and present the result."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.derivatives.implicit import Solved, differentiable
from jaxbap.engine.attempt import Progress, Task, pulled, set_up
from jaxbap.engine.call import CheckedCall, factorise
from jaxbap.engine.passes import settle
from jaxbap.methods.method import Structure
from jaxbap.methods.table import choose
from jaxbap.numerics import constant, eps, norm, opaque, precise
from jaxbap.problem.coordinates import MeasuredSets
from jaxbap.problem.duals import as_shown, from_shown
from jaxbap.problem.masks import Masks
from jaxbap.problem.problem import Duals
from jaxbap.solution import Solution, Trace
from jaxbap.stopping import Status


def _task(point: Any, init: Any, call: CheckedCall, whole: bool) -> tuple[Task, Duals]:
    """The task, and the duals to start from."""
    point, init, call = opaque((point, init, call))
    layout = call.layout
    geometry, factors = call.factors or factorise(
        call.stacks, call.metric, call.solver, call.band, layout, False
    )
    stacks, metric, tolerance, solver = layout.cast((call.stacks, call.metric, call.tolerance, call.solver))
    sets, flat = MeasuredSets(stacks, geometry, layout), layout.flatten(point)
    masks = Masks.of(constant(sets))
    task = Task(
        flat,
        sets,
        metric,
        sets.reach(),
        masks,
        tolerance,
        solver,
        factors,
        call.band,
        call.max_steps,
        call.patient,
        whole,
        eps(flat),
    )
    return task, from_shown(*constant((sets, init)))


def _with_masks_restored(task: Task, progress: Progress, point: Array) -> Progress:
    """The duals and the bound for the user's point, from those for the pulled `point`."""
    if task.masks is None:
        return progress
    weights = 1 if task.metric is None else jnp.broadcast_to(task.metric, task.sets.layout.shape).ravel()
    held, given = task.masks.held(task.point), jnp.nan_to_num(task.point)
    masked = (point != task.point) & ~jnp.isnan(task.point)
    force = jnp.nan_to_num(jnp.where(masked, weights * (given - point), 0))
    # No point of the sets is nearer to a masked entry than its bound.
    far, near = (jnp.where(masked, jnp.abs(p - held), 0) for p in (given, point))
    gained = norm(jnp.sqrt(weights * (far - near)) * jnp.sqrt(far + near))
    bound = jnp.hypot(progress.lower_bound, jnp.where(masked.any(), jnp.nan_to_num(gained, nan=jnp.inf), 0))
    return progress._replace(duals=task.masks.restore(progress.duals, force), lower_bound=bound)


@precise
def solve_one(point: Any, init: Any, call: CheckedCall, vmapped: bool = False, whole: bool = True) -> Any:
    """The `Solution`; or unless `whole`, only what `project` needs of it."""
    task, start = _task(point, init, call, whole)
    fixed = constant(task)
    progress = settle(fixed, start, init is not None, vmapped)
    near = pulled(fixed, progress.leeway)
    invalid, converged = progress.status == Status.INVALID, progress.status == Status.CONVERGED
    solved = Solved(
        jnp.where(invalid, jnp.nan, progress.x),
        progress.duals,
        converged,
        fixed.reach,
        fixed.factors,
        task.band,
    )
    x = differentiable(jnp.where(near == fixed.point, task.point, near), task.sets, solved)
    progress = _with_masks_restored(fixed, progress, near) if whole else progress
    solution = Solution(
        call.layout.restore(x),
        progress.status,
        progress.steps,
        jnp.where(invalid, jnp.nan, progress.violation),
        jnp.where(invalid, 0, progress.lower_bound),
        progress.conflict[: call.sets],
        as_shown(fixed.sets, progress.duals) if whole else (),
        tuple(stack.indices for stack in call.stacks),
    )
    return answer(solution, whole)


@precise
def trace_one(
    point: Any, init: Any, call: CheckedCall, steps: int, record: bool
) -> tuple[Any, tuple[Any, ...]]:
    """The history of exactly `steps` steps if `record`, and the last duals."""
    task, duals = constant(_task(point, init, call, whole=True))
    task = task._replace(masks=None)
    coordinates, problem, start = set_up(task, Progress.starting(task, duals))
    structure = Structure(problem.blocks, task.band, shared=True, single=True, dtype=problem.d.dtype)
    solver = choose(task.solver, structure, problem, task.factors)[0].solver

    def step(state: Any, _: None) -> tuple[Any, Trace]:
        state = solver.step(problem, state)
        now = solver.iterate(problem, state)
        x = call.layout.restore(jnp.where(problem.valid, coordinates.point(now.x), jnp.nan))
        objective = coordinates.distance(coordinates.distance(now.objective))
        return state, Trace(x, objective, coordinates.distance(coordinates.violation(problem, now.x)))

    state, history = lax.scan(step, solver.init(problem, None if init is None else start), length=steps)
    return history if record else None, as_shown(
        task.sets, coordinates.duals(solver.iterate(problem, state).y)
    )


def answer(solution: Solution, whole: bool) -> Any:
    """Unless `whole`, only what `project` needs, so that the compiler drops the rest."""
    return solution if whole else (solution.x, solution.status, solution.steps, solution.conflict)
