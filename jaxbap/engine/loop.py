"""The loop that drives every solver, for one point and for a batch."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.engine.certificates import Ray, contradicts, search
from jaxbap.engine.convergence import judge
from jaxbap.engine.lanes import Batch, drain, lanes_for
from jaxbap.methods.pivoting import Pivoting
from jaxbap.numerics import any_true, precise, select, tree_map
from jaxbap.problem.block import Kind
from jaxbap.problem.geometry import entries
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.base import Plan, Solver
from jaxbap.stopping import Status

_LEAST_BEFORE_FINISH = 50  # a smaller `max_steps` asks for a cheap answer, which a dense finish is not


class Outcome(NamedTuple):
    x: Array
    y: Duals
    status: Array
    steps: Array
    support: Array  # of `evidence`
    evidence: Duals  # the duals that bound the distance best: y, or those that contradict each other


class _Task(NamedTuple):
    problem: Problem
    plan: Plan
    start: Duals | None


class _Run(NamedTuple):
    state: Any
    residual: Array
    steps: Array
    status: Array  # MAX_STEPS for as long as it runs


def _begin(task: _Task, solver: Solver, y: Duals | None) -> _Run:
    problem = task.problem
    status = jnp.where(any_true(problem.empty), Status.INFEASIBLE, Status.MAX_STEPS)
    status = jnp.where(problem.valid, status, Status.INVALID).astype(jnp.int32)
    return _Run(solver.init(problem, y), jnp.full((), jnp.inf, problem.d.dtype), jnp.int32(0), status)


def _advance(task: _Task, solver: Solver, run: _Run, stride: int) -> _Run:
    state, steps = solver.advance(task.problem, run.state, stride), run.steps + stride
    now = solver.read(task.problem, state)
    status = judge(task.problem, now, run.residual, steps, stride, solver)
    return _Run(state, now.residual, steps, status)


def _outcome(task: _Task, solver: Solver, run: _Run) -> Outcome:
    x, y, support, *_ = solver.iterate(task.problem, run.state)
    return Outcome(x, y, run.status, run.steps, jnp.where(run.steps > 0, support, jnp.inf), y)


def _blank(problem: Problem) -> Outcome:
    x, y, zero = jnp.zeros_like(problem.d), problem.zeros(), jnp.zeros((), problem.d.dtype)
    return Outcome(x, y, jnp.int32(Status.MAX_STEPS), jnp.int32(0), zero, y)


def _rescue(task: _Task, stalled: _Run, max_steps: int) -> Outcome:
    """For a point that stalls: look for a contradiction among the sets, and then try the plan's finish."""
    problem, finish = task.problem, task.plan.finish
    outcome = _outcome(task, task.plan.solver, stalled)
    ray, empty = Ray(outcome.x, outcome.y, outcome.support), jnp.array(False)
    if not isinstance(finish, Pivoting):
        ray, empty = search(problem, outcome.x, jnp.clip(stalled.steps, 200, 2000))
    if finish is not None:
        budget = jnp.minimum(finish.plan(problem, None).max_steps, max_steps - stalled.steps) * ~empty
        run = lax.while_loop(
            lambda run: (run.status == Status.MAX_STEPS) & (run.steps < budget),
            lambda run: _advance(task, finish, run, 1),
            _begin(task, finish, outcome.y)._replace(status=stalled.status),
        )
        if isinstance(finish, Pivoting):
            ray = Ray(run.state.x, *finish.ray(problem, run.state))
            empty = contradicts(problem, ray)
        finished = _outcome(task, finish, run)._replace(steps=stalled.steps + run.steps)
        outcome = select(run.status == Status.CONVERGED, finished, outcome)
    refuted = outcome._replace(status=jnp.int32(Status.INFEASIBLE), support=ray.support, evidence=ray.y)
    return select(empty & (outcome.status == Status.MAX_STEPS), refuted, outcome)


@precise
def _run_batch(batch: Batch, rest: _Task, max_steps: int) -> Outcome:
    """`batch` holds the arrays of a task, and `rest` all else."""
    problem, plan = eqx.combine(batch.data, rest)[:2]
    stride = next(k for k in range(plan.stride, 0, -1) if max_steps % k == 0)
    duals, n = entries(problem.blocks), problem.blocks[0].dimension
    at_once = sum(entries((b,)) // (1 if b.kind is Kind.ROWS else len(b)) for b in problem.blocks)
    lanes = lanes_for(max(at_once, duals // 8), plan.least_lanes)
    rescue_lanes = lanes_for(2**14 + n * max(n, duals))

    def on_task(fn: Any) -> Any:
        return lambda arrays, *states: fn(task := eqx.combine(arrays, rest), task.plan.solver, *states)

    def rescue(data: Any, _: Any) -> tuple[Outcome, Array]:
        return _rescue(eqx.combine(data[0], rest), data[1], max_steps), jnp.array(False)

    def one_pass(carry: tuple[_Run, Outcome, Array]) -> tuple[_Run, Outcome, Array]:
        """Run each point up to `limit` steps, and try to rescue those that are still not done."""
        runs, rescued, limit = carry
        advance = on_task(lambda task, solver, run: _advance(task, solver, run, stride))
        runs = drain(
            batch, advance, lambda r: (r.status == Status.MAX_STEPS) & (r.steps < limit), runs, lanes
        )
        stalled = runs.status == Status.MAX_STEPS
        rescued, _ = drain(batch.adding(runs), rescue, lambda s: s[1], (rescued, stalled), rescue_lanes)
        runs = runs._replace(status=jnp.where(stalled, rescued.status, runs.status))
        return (
            runs,
            rescued,
            jnp.where(limit < max_steps, jnp.minimum(8.0 * limit, max_steps), 0).astype(limit.dtype),
        )

    runs = batch.map(on_task(lambda task, solver: _begin(task, solver, task.start)))
    rescued = batch.map(lambda arrays: _blank(eqx.combine(arrays, rest).problem))
    first = min(plan.patience, max(max_steps // 2, _LEAST_BEFORE_FINISH), max_steps) // stride * stride
    runs, rescued, _ = lax.while_loop(
        lambda carry: (carry[2] > 0) & any_true(carry[0].status == Status.MAX_STEPS),
        one_pass,
        (runs, rescued, jnp.int32(first)),
    )
    return select(rescued.status != Status.MAX_STEPS, rescued, batch.map(on_task(_outcome), runs))


def run(problem: Problem, plan: Plan, start: Duals | None, max_steps: int, vmapped: bool) -> Outcome:
    """Solve one point's problem. Under `vmap` the points share a pool of lanes. Has no derivative.

    `vmapped` promises that the point is mapped over, which saves tracing a loop that would be discarded.
    """
    arrays, rest = eqx.partition(_Task(problem, plan, start), eqx.is_array)

    @jax.custom_batching.custom_vmap
    def one(arrays: _Task) -> Outcome:
        if vmapped:
            return _blank(eqx.combine(arrays, rest).problem)
        alone = Batch(arrays, tree_map(lambda _: False, arrays), 1)
        return tree_map(lambda a: a[0], _run_batch(alone, rest, max_steps))

    @one.def_vmap
    def _(size: int, batched: Any, arrays: _Task) -> tuple[Outcome, Outcome]:
        outcome = _run_batch(Batch(arrays, batched[0], size), rest, max_steps)
        return outcome, tree_map(lambda _: True, outcome)

    return one(arrays)
