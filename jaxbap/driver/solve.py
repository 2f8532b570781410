"""The solve of a batch, from start to end. A single point is a batch of one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap._jax.batch import Batch, in_chunks, until_done
from jaxbap._jax.kernel import fits_kernel, one_kernel
from jaxbap._jax.platforms import Target
from jaxbap.auto.prepare import Known, Preparation, setting
from jaxbap.auto.select import Method, Plan, choose, chunk_size
from jaxbap.driver import loop
from jaxbap.driver.task import RESTART, UNATTAINABLE, Options, Progress, Task
from jaxbap.driver.termination import Outcome, is_direct
from jaxbap.numerics import in_precision, select
from jaxbap.problem.certificates import search
from jaxbap.problem.conic import Conic
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.structure import Structure
from jaxbap.stopping import Status

_LEAST_BEFORE_FALLBACK = 50  # a smaller `max_steps` asks for a cheap answer, which a fallback is not
_GROWTH = 8.0  # of a point's budget of steps, each time that it stalls
_MOST_PASSES = 16  # more than any `max_steps` needs; a huge entry that no bound holds may use them up
_SEARCH_STEPS = 200, 2000  # the least and the most; between them, as many as the solver has taken


class Inputs(NamedTuple):
    problem: Problem
    options: Options
    start: Duals | None
    known: Known


class Request(NamedTuple):
    """What is asked of the program."""

    structure: Structure
    chunk_size: int | None = None
    full: bool = True  # whether all of a `Solution` is wanted
    differentiable: bool = False  # whether what the derivative needs is
    fallback: bool = True  # whether the program holds the stage for points that stall


class Result(NamedTuple):
    x: Array
    status: Array  # which may be `UNATTAINABLE`
    steps: Array
    conflict: Array
    evidence: tuple[Array, Array, Duals] | None  # the violation, the lower bound and the duals
    clipped: (
        tuple[Array, Duals] | None
    )  # how far the point's huge entries are clipped to, else NaN; the duals then


class _Point(NamedTuple):
    progress: Progress
    stalls: Array
    going: Array
    state: Any  # of a solver that keeps more than its duals, so that a stall does not change its iterates


def solve_batch(request: Request, batch: Batch, target: Target) -> Result:
    """For a batch of `Inputs`."""
    first: Inputs = batch.first()
    where = setting(batch, request.structure, target)
    plan = choose(first.options.solver, where, first.problem.layout.dtype)
    preparation = Preparation.of(plan.method, first.problem, target.widest)
    shared = where.shared and batch.size != 1
    scaling_of = preparation.source(first.problem, shared, first.known)
    may_stall = request.fallback and (plan.fallback is not None or plan.search)

    def solve_tasks(tasks: Batch, start: Duals | None) -> Progress:
        def one_pass(carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
            before, passes = carry
            after = _run(
                tasks, before, plan, plan.method, request.full, target, warm=start is not None or may_stall
            )
            stalled = before.going & _has_stalled(after.progress)
            if may_stall:
                after = after._replace(
                    progress=_fall_back(tasks, after.progress, stalled, plan, where.shared, request, target)
                )
            progress, most = after.progress, _most_steps(tasks.first().options, plan)
            stalled &= (progress.status == Status.MAX_STEPS) & (may_stall and plan.method.resumes)
            going = ((progress.status == RESTART) | stalled) & (progress.steps < most)
            return select(
                before.going, _Point(progress, before.stalls + stalled, going, after.state), before
            ), passes + 1

        points = tasks.map(_first_pass, start)
        carry = points, jnp.int32(0)
        end, _ = lax.while_loop(lambda c: jnp.any(c[0].going) & (c[1] < _MOST_PASSES), one_pass, carry)
        return end.progress

    def as_task(given: Inputs) -> tuple[Task, Duals | None]:
        return Task.of(given.problem, given.options, preparation, scaling_of(given.problem)), given.start

    def solve_part(part: Batch) -> Result:
        tasks, start = part.derive(lambda pair: pair[0]), part.map(lambda pair: pair[1])
        return tasks.map(functools.partial(_report, request), solve_tasks(tasks, start))

    def solve_chunk(chunk: Batch) -> Result:
        tasks = chunk.derive(as_task)
        return one_kernel(in_chunks, solve_part, tasks, 1) if kernel else solve_part(tasks)

    kernel, most = plan.method.one_kernel and not target.accelerator, chunk_size(plan.method, where)
    if kernel and not shared and fits_kernel(as_task, first):
        return one_kernel(in_chunks, lambda one: solve_part(one.derive(as_task)), batch, 1)
    return in_chunks(solve_chunk, batch, min(most, request.chunk_size or most))


def _first_pass(task: Task, duals: Duals | None) -> _Point:
    progress, solver = task.start(duals), task.options.solver
    state = solver.init(task.set_up(progress)[1], None) if solver.mixes_steps else None
    return _Point(progress, jnp.int32(0), jnp.array(True), state)


def _has_stalled(progress: Progress) -> Array:
    return (progress.status == Status.MAX_STEPS) | (progress.status == UNATTAINABLE)


def _most_steps(options: Options, plan: Plan) -> Any:
    most = options.max_steps
    return (
        plan.max_steps
        if most is None
        else jnp.where(most < 0, plan.max_steps, most)
        if isinstance(most, Array)
        else most
    )


def _interval(method: Method, most: Any) -> Any:
    """One that divides `most` if that costs few more tests. Known if `most` is."""
    if method.interval == 1:
        return 1
    xp: Any = jnp if isinstance(most, Array) else np
    lengths = np.arange(1, method.interval + 1, dtype=np.int32)
    divisor = xp.where(most % lengths == 0, lengths, 1).max()
    interval = xp.where(
        (2 * divisor >= method.interval) | (most <= method.interval), divisor, method.interval
    )
    return interval if xp is jnp else int(interval)


def _run(
    tasks: Batch, points: _Point, plan: Plan, method: Method, full: bool, target: Target, warm: bool
) -> _Point:
    """Set up, iterate and assess. `method` is the plan's first, or its fallback."""
    last = method is not plan.method or plan.fallback is None

    def set_up(task: Task, point: _Point) -> Any:
        coordinates, problem, duals = task.set_up(point.progress)
        solver, steps, most = task.options.solver, point.progress.steps, _most_steps(task.options, plan)
        if method.start is not None:
            solver = method.start(problem, task.scaling.factors, method.factor, target.accelerator)
        interval = _interval(method, most)
        budget = (
            method.budget
            if last and not plan.search
            else jnp.minimum(method.budget, jnp.maximum(most // 2, _LEAST_BEFORE_FALLBACK))
        )
        budget = jnp.clip(budget * _GROWTH**point.stalls, interval, 2**30).astype(jnp.int32)
        run = loop.Run(
            problem,
            solver,
            steps,
            steps + point.going * jnp.minimum(budget, most - steps),
            interval,
            point.stalls == 0,
        )
        start = loop.begin(run, duals if warm else None)
        if point.state is not None:
            start = start._replace(
                state=select(point.progress.status == Status.MAX_STEPS, point.state, start.state)
            )
        return task, coordinates, run, start

    def assess(data: Any, point: _Point, end: loop.Iterate) -> _Point:
        task, coordinates, run, _ = data
        outcome, direct = loop.outcome(run, end), is_direct(run.problem, run.solver, end.residual)
        if isinstance(conic := getattr(run.solver, "conic", None), Conic) and (
            ray := conic.crossed(run.problem)
        ):
            outcome = loop.with_certificate(
                outcome._replace(
                    status=jnp.where(ray[2] & run.problem.valid, Status.MAX_STEPS, outcome.status)
                ),
                ray,
            )
        progress = task.assess(point.progress, coordinates, run.problem, outcome, direct, full, last)
        return point._replace(progress=progress, state=point.state and end.state)

    data = tasks.derive(set_up, points)
    end = loop.iterate(data.derive(lambda each: each[2]), data.map(lambda each: each[3]), method, last)
    return data.map(assess, points, end)


def _fall_back(
    tasks: Batch,
    progress: Progress,
    stalled: Array,
    plan: Plan,
    shared: bool,
    request: Request,
    target: Target,
) -> Progress:
    """For the points that have stalled, a few at a time: look for a contradiction, and run the fallback."""
    method = plan.fallback or plan.method

    def widened() -> Callable[[Task], Task]:
        if plan.fallback is None:
            return lambda task: task
        problem = tasks.first().problem
        preparation = Preparation.of(method, problem, target.widest, fallback=True)
        scaling_of = preparation.source(problem, shared, Known())

        def for_fallback(task: Task) -> Task:
            scaling, task = scaling_of(task.problem), in_precision(task, preparation.dtype)
            return task._replace(view=preparation.view(task.problem, scaling), scaling=scaling)

        return for_fallback

    def searched(task: Task, before: Progress) -> Progress:
        coordinates, problem, y = task.set_up(before)
        x, steps = coordinates.point_to_solver(before.x), jnp.clip(before.steps, *_SEARCH_STEPS)
        unknown = Outcome(
            x, y, jnp.int32(Status.MAX_STEPS), before.steps, jnp.inf * problem.size, y, problem.size
        )
        outcome = loop.with_certificate(unknown, search(problem, x, steps))
        return task.assess(before, coordinates, problem, outcome, jnp.array(False), request.full, True)

    def work(
        convert: Callable[[Task], Task], few: Batch, state: tuple[Array, Progress]
    ) -> tuple[Array, Progress]:
        few, before = few.derive(convert), state[1]
        new = wide = in_precision(before, few.first().point.dtype)
        if plan.search:
            new = few.map(searched, wide)
        if plan.fallback is not None:
            going = new.status != Status.INFEASIBLE
            points = _Point(wide, jnp.zeros_like(wide.steps), going, None)
            new = select(
                going,
                _run(few, points, plan, method, request.full, target, warm=not method.exact).progress,
                new,
            )
        new = in_precision(new, before.x.dtype)
        refuted = before._replace(status=new.status, lower_bound=new.lower_bound, conflict=new.conflict)
        # A fallback that fails leaves the point as it was, but may know that more steps are of no use.
        failed = before._replace(
            status=jnp.where(plan.method.resumes | (new.status == Status.INVALID), before.status, new.status)
        )
        new = select(
            new.status == Status.INFEASIBLE,
            refuted,
            select(_has_stalled(new) | (new.status == Status.INVALID), failed, new),
        )
        return jnp.zeros_like(state[0]), new

    def all_stalled() -> Progress:
        width = (
            min(method.width, max(1, 2**22 // int(method.numbers + 1)))
            if target.accelerator or method.exact
            else 1
        )
        return until_done(
            functools.partial(work, widened()), lambda state: state[0], tasks, (stalled, progress), width
        )[1]

    return lax.cond(jnp.any(stalled), all_stalled, lambda: progress)


def _report(request: Request, task: Task, progress: Progress) -> Result:
    # An infinite entry that stays off its bound however hard it pulls has no answer.
    unheld = jnp.any(jnp.isinf(task.point)) & (progress.margin > 1)
    status = jnp.where(progress.status == RESTART, UNATTAINABLE, progress.status)
    status = jnp.where(
        unheld & ((status == UNATTAINABLE) | (status == Status.MAX_STEPS)), Status.INVALID, status
    )
    invalid, evidence, clipped = status == Status.INVALID, None, None
    if request.full:
        whole = task.unclipped(progress)
        evidence = (
            jnp.where(invalid, jnp.nan, whole.violation),
            jnp.where(invalid, 0, whole.lower_bound),
            whole.duals,
        )
    if request.differentiable:
        point = task.clipped(progress.margin)
        clipped = jnp.where(point == task.point, jnp.nan, point), progress.duals
    return Result(
        jnp.where(invalid, jnp.nan, progress.x), status, progress.steps, progress.conflict, evidence, clipped
    )
