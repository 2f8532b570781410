"""Attempts in turn, until each point of a batch has a verdict or is out of steps."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap.engine.attempt import AGAIN, Progress, Task, report, set_up
from jaxbap.engine.loop import Stint, run_in_lanes
from jaxbap.engine.rescue import rescue
from jaxbap.methods.method import Structure
from jaxbap.methods.table import choose
from jaxbap.numerics import any_true, precise, select
from jaxbap.problem.problem import Duals
from jaxbap.problem.stacks import matrices_of
from jaxbap.solvers.base import Plan
from jaxbap.stopping import Status
from jaxbap.tracing.lanes import Batch, Lanes, as_batch

_LEAST_BEFORE_FINISH = 50  # a smaller `max_steps` asks for a cheap answer, which a finish is not
_GROWTH = 8.0  # of a point's allowance of steps, each time that it stalls
_MOST_PASSES = 16  # more than any `max_steps` needs; a huge entry that no bound holds may use them up


class _Carry(NamedTuple):
    progress: Progress
    stalls: Array
    going: Array
    state: Any  # of a solver that keeps more than its duals, so that a stall does not change its iterates

    @classmethod
    def starting(cls, task: Task, duals: Duals) -> "_Carry":
        progress = Progress.starting(task, duals)
        state = task.solver.init(set_up(task, progress)[1], None) if task.solver.mixes_steps else None
        return cls(progress, jnp.int32(0), jnp.array(True), state)


class _Loop(NamedTuple):
    carry: _Carry
    passes: Array


def _limits(plan: Plan, max_steps: Any) -> tuple[Any, Any, Any]:
    """The most steps, those of the first pass, and a stride that divides the most.

    Known if `max_steps` is.
    """
    xp: Any = jnp if isinstance(max_steps, Array) else np
    most = plan.max_steps if max_steps is None else xp.where(max_steps < 0, plan.max_steps, max_steps)
    first = xp.minimum(xp.minimum(plan.patience, xp.maximum(most // 2, _LEAST_BEFORE_FINISH)), most)
    strides = np.arange(1, plan.stride + 1, dtype=np.int32)
    stride = xp.where(most % strides == 0, strides, 1).max() if plan.stride > 1 else 1
    return (most, first, stride) if xp is jnp else (int(most), int(first), int(stride))


def _one_pass(task: Task, carry: _Carry, warm: bool, batch: Batch) -> _Carry:
    """Run the solver for as long as its patience lasts, and rescue the point if it stalls."""
    before = carry.progress
    coordinates, problem, start = set_up(task, before)
    flags: Task = batch.batched[0]
    shared = not any(jax.tree.leaves((flags.sets.geometry, flags.metric, matrices_of(flags.sets.stacks))))
    structure = Structure(
        problem.blocks, task.band, shared, batch.size == 1, problem.d.dtype, batch.accelerator
    )
    plan, finish = choose(task.solver, structure, problem, task.factors)

    most, first, stride = _limits(plan, task.max_steps)
    allowance = jnp.minimum(first * _GROWTH**carry.stalls, 2**31 - 2**10).astype(jnp.int32)
    limit = before.steps + carry.going * jnp.minimum(allowance, most - before.steps)
    resumed = task.patient and (plan.resumes or plan.solver.superlinear)
    duals = start if warm or resumed else None  # a cold start has less code
    resume = carry.state and (before.status == Status.MAX_STEPS, carry.state)
    stint = Stint(problem, plan, stride, duals, before.steps, limit, carry.stalls == 0, resume)
    outcome = run_in_lanes(stint, batch.size > 1, batch.accelerator)
    after = report(task, before, coordinates, problem, outcome, last_resort=finish is None)

    stalled = carry.going & (after.status == Status.MAX_STEPS)
    if task.patient and (finish is not None or not problem.is_one_projection):
        lanes = Lanes.of(structure.duals, cpu=1) if finish is None else finish.lanes(structure)
        after = rescue(task, after, stalled, finish, lanes, most, shared)
    stalled &= after.status == Status.MAX_STEPS
    going = (after.status == AGAIN) | (stalled & plan.resumes & (allowance < most))
    new = _Carry(after, carry.stalls + stalled, going & (after.steps < most), outcome.state)
    return select(carry.going, new, carry)


def settle(task: Task, duals: Duals, warm: bool, vmapped: bool) -> Progress:
    """Solve for one point from `duals`, which are zero unless `warm`. Has no derivative.

    `vmapped` promises that the point is mapped over, which saves tracing a loop that would be discarded.
    """

    @precise
    def run(batch: Batch) -> Progress:
        def one_pass(loop: _Loop) -> _Loop:
            carry = batch.map(lambda data, carry: _one_pass(data[0], carry, warm, batch), loop.carry)
            return _Loop(carry, loop.passes + 1)

        def going(loop: _Loop) -> Array:
            return any_true(loop.carry.going) & (loop.passes < _MOST_PASSES)

        first = batch.map(lambda data: _Carry.starting(*data))
        start = _Loop(first, jnp.int32(0))
        return (lax.while_loop(going, one_pass, start) if patient else one_pass(start)).carry.progress

    patient = task.patient
    progress = as_batch(
        lambda batch: batch.by_device(run), (task, duals), Progress.starting(task, duals) if vmapped else None
    )
    # An infinite entry that stays off its bound however hard it pulls has no answer.
    unheld = any_true(jnp.isinf(task.point)) & (progress.leeway > 1) & patient
    unsettled = (progress.status == AGAIN) | (progress.status == Status.MAX_STEPS)
    status = jnp.where(unsettled, jnp.where(unheld, Status.INVALID, Status.MAX_STEPS), progress.status)
    return progress._replace(status=status.astype(jnp.int32))
