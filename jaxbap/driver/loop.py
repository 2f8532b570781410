"""The loop that runs any solver on a batch, until each point passes the termination test or a limit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbap._jax.batch import Batch, until_done
from jaxbap.auto.select import Method
from jaxbap.driver.task import UNATTAINABLE
from jaxbap.driver.termination import Outcome, has_converged, most_residual
from jaxbap.numerics import eps, select
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.solvers.base import Solver
from jaxbap.stopping import Status

_PROGRESS = 3  # by which the residual must fall in each window. At a slower rate it would need 20 more.
_DIGITS = 0.6  # the share of its digits that a residual has typically gained when a solve converges
_LENIENCE = 2  # steps often speed up, so their rate is extrapolated to this many times those that are left


class Run(NamedTuple):
    """One point's run: from `steps`, up to `limit` in all."""

    problem: ScaledProblem
    solver: Solver
    steps: Array
    limit: Array
    interval: Any
    windowed: Array  # whether it must show progress in each of the method's windows


class LoopState(NamedTuple):
    state: Any  # the solver's
    residual: Array
    error: Array  # infinite unless the solver measures it
    checkpoint: Array  # the residual when the present window began
    steps: Array
    status: Array
    going: Array


def begin(run: Run, duals: Duals | None) -> LoopState:
    problem, unknown = run.problem, jnp.full((), jnp.inf, run.problem.d.dtype)
    status = jnp.where(
        problem.valid, jnp.where(jnp.any(problem.empty), Status.INFEASIBLE, Status.MAX_STEPS), Status.INVALID
    )
    going = (status == Status.MAX_STEPS) & (run.steps + run.interval <= run.limit)
    return LoopState(
        run.solver.init(problem, duals), unknown, unknown, unknown, run.steps, status.astype(jnp.int32), going
    )


def _advance_and_test(run: Run, before: LoopState, method: Method, last: bool) -> LoopState:
    problem, solver = run.problem, run.solver
    allowed = (run.limit - before.steps) * before.going if solver.has_own_loop else run.interval
    state = solver.advance(problem, before.state, allowed)
    now = solver.residuals(problem, state)
    steps = before.steps + (run.interval if now.steps is None else now.steps)
    converged, unattainable, error = has_converged(
        problem, solver, now, before.residual, run.interval, steps, last
    )
    room = steps + run.interval <= run.limit
    status = jnp.where((unattainable | now.ended) & room, UNATTAINABLE, Status.MAX_STEPS)
    status = jnp.where(
        jnp.isnan(now.residual + now.duals), Status.INVALID, jnp.where(converged, Status.CONVERGED, status)
    )
    going, checkpoint = (status == Status.MAX_STEPS) & room, before.checkpoint
    if window := method.window:
        due, rate = steps // window > before.steps // window, now.residual / checkpoint
        slow = _PROGRESS * rate > 1
        if not method.resumes:  # then what counts is whether it is set to miss its limit by far
            windows = _LENIENCE * (run.limit - steps) / window
            goal = jnp.minimum(eps(rate) ** _DIGITS * problem.size, most_residual(problem, now, run.limit))
            slow = now.residual * rate ** windows.astype(rate.dtype) > goal
        going &= ~(due & run.windowed & slow)
        checkpoint = jnp.where(due, now.residual, checkpoint)
    error = before.error if now.error is None else error
    return LoopState(state, now.residual, error, checkpoint, steps, status.astype(jnp.int32), going)


def has_stalled(status: Array) -> Array:
    return (status == Status.MAX_STEPS) | (status == UNATTAINABLE)


def iterate(runs: Batch, start: LoopState, method: Method, last: bool, together: bool) -> LoopState:
    """`last` says that no fallback can follow. If `together`, all points stop as soon as one has stalled."""

    def none_stalled(each: LoopState) -> Array:
        return each.going & ~jnp.any(start.going & ~each.going & has_stalled(each.status))

    def advance(runs: Batch, before: LoopState) -> LoopState:
        return runs.map(lambda run, before: _advance_and_test(run, before, method, last), before)

    if runs.shared.solver.has_own_loop:
        new = advance(runs, start)
        return select(start.going, new, start._replace(state=new.state))
    if together:
        return until_done(advance, none_stalled, runs, start, runs.size)
    return until_done(advance, lambda each: each.going, runs, start, method.width)


def outcome(run: Run, end: LoopState) -> Outcome:
    x, y, support, *_ = run.solver.iterate(run.problem, end.state)
    support = jnp.where((end.steps > run.steps) | (end.status == Status.CONVERGED), support, jnp.inf)
    found = Outcome(x, y, end.status, end.steps, end.residual, y, support, end.error)
    found = with_certificate(found, run.solver.ray(run.problem, end.state))
    if (conic := getattr(run.solver, "conic", None)) is not None and (ray := conic.crossed(run.problem)):
        status = jnp.where(ray[2] & run.problem.valid, Status.MAX_STEPS, found.status)
        return with_certificate(found._replace(status=status), ray)
    return found


def with_certificate(found: Outcome, ray: tuple[Duals, Array, Array] | None) -> Outcome:
    if ray is None:
        return found
    infeasible = found._replace(status=jnp.int32(Status.INFEASIBLE), certificate=ray[0], support=ray[1])
    return select(ray[2] & has_stalled(found.status), infeasible, found)
