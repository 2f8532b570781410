"""The loop that drives every solver: `advance` and `judge`, until a verdict or a limit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.engine.certificates import Ray, contradicts
from jaxbap.engine.convergence import is_exact, judge
from jaxbap.numerics import any_true, precise, select
from jaxbap.problem.block import Kind, entries
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.base import Plan
from jaxbap.stopping import Status
from jaxbap.tracing.lanes import Batch, Lanes, as_batch, drain, lanes_for

_PROGRESS = 3  # a point on probation must cut its residual by this in each window, or it would take 20


class Outcome(NamedTuple):
    """How a run ended, in the solvers' terms."""

    x: Array
    y: Duals
    status: Array
    steps: Array
    residual: Array
    exact: Array  # see `is_exact`
    evidence: Duals  # the duals that bound the distance best: y, or those that contradict each other
    support: Array  # of `evidence`
    state: Any = None  # the solver's, if the stint had one to `resume`

    @classmethod
    def unknown(cls, problem: Problem, steps: Array) -> "Outcome":
        y, unknown = problem.zeros(), jnp.full((), jnp.inf, problem.d.dtype)
        return cls(problem.d, y, jnp.int32(Status.MAX_STEPS), steps, unknown, jnp.array(False), y, unknown)

    def refuted(self, ray: Ray, holds: Array) -> "Outcome":
        infeasible = self._replace(status=jnp.int32(Status.INFEASIBLE), evidence=ray.y, support=ray.support)
        return select(holds & (self.status == Status.MAX_STEPS), infeasible, self)


class Stint(NamedTuple):
    """A run to make: from the duals `start`, with `steps` taken before it, up to `limit` in all."""

    problem: Problem
    plan: Plan
    stride: Any  # the plan's, or less so that it divides `max_steps`
    start: Duals | None
    steps: Array
    limit: Array
    on_probation: Array
    resume: tuple[Array, Any] | None = None  # whether to go on from a state in place of `start`, and that


class _Run(NamedTuple):
    state: Any
    residual: Array
    checkpoint: Array  # the residual when the present window of probation began
    steps: Array
    status: Array
    going: Array


def _begin(stint: Stint) -> _Run:
    problem, unknown = stint.problem, jnp.full((), jnp.inf, stint.problem.d.dtype)
    status = jnp.where(any_true(problem.empty), Status.INFEASIBLE, Status.MAX_STEPS)
    status = jnp.where(problem.valid, status, Status.INVALID).astype(jnp.int32)
    going = (status == Status.MAX_STEPS) & (stint.steps + stint.stride <= stint.limit)
    state = stint.plan.solver.init(problem, stint.start)
    return _Run(
        select(*stint.resume, state) if stint.resume else state, unknown, unknown, stint.steps, status, going
    )


def _ray(stint: Stint, state: Any) -> tuple[Ray, Array] | None:
    """The solver's own evidence of a contradiction, and whether it holds."""
    found = stint.plan.solver.ray(stint.problem, state)
    return found and (Ray(*found), contradicts(stint.problem, Ray(*found)))


def _advance(stint: Stint, run: _Run) -> _Run:
    problem, plan, solver = stint.problem, stint.plan, stint.plan.solver
    state = solver.advance(problem, run.state, stint.stride)
    now = solver.read(problem, state)
    steps = run.steps + (stint.stride if now.steps is None else now.steps)
    status = jnp.where(
        steps <= stint.limit, judge(problem, plan, now, run.residual, stint.stride, steps), Status.MAX_STEPS
    )
    going = (status == Status.MAX_STEPS) & (steps + stint.stride <= stint.limit) & (not solver.exact)
    if not solver.exact and (ray := _ray(stint, state)):
        going &= ~ray[1]
    checkpoint = run.checkpoint
    if plan.probation:
        due = steps // plan.probation > run.steps // plan.probation
        going &= ~(due & stint.on_probation & (_PROGRESS * now.residual > checkpoint))
        checkpoint = jnp.where(due, now.residual, checkpoint)
    return _Run(
        state, now.residual, checkpoint, jnp.minimum(steps, stint.limit), status.astype(jnp.int32), going
    )


def _end(stint: Stint, run: _Run) -> Outcome:
    x, y, support, *_ = stint.plan.solver.iterate(stint.problem, run.state)
    exact, support = (
        is_exact(stint.problem, stint.plan, run.residual),
        jnp.where(run.steps > stint.steps, support, jnp.inf),
    )
    outcome = Outcome(
        x, y, run.status, run.steps, run.residual, exact, y, support, stint.resume and run.state
    )
    # Float32 cannot tell a contradiction from a thin angle.
    ray = _ray(stint, run.state) if x.dtype == jnp.float64 or not stint.plan.probation else None
    return outcome.refuted(*ray) if ray else outcome


def run_alone(stint: Stint) -> Outcome:
    """Under `vmap`, all points take as many steps as the slowest."""
    if stint.plan.solver.exact:  # its one step needs no loop
        start = _begin(stint)
        return _end(stint, select(start.going, _advance(stint, start), start))
    return _end(stint, lax.while_loop(lambda run: run.going, lambda run: _advance(stint, run), _begin(stint)))


def _lanes(problem: Problem, plan: Plan) -> Lanes:
    """How many points to step together. A sweep has one set in hand at a time, or all rows of a matrix."""
    in_hand = sum(block.size // (1 if block.kind is Kind.ROWS else len(block)) for block in problem.blocks)
    return plan.lanes or lanes_for(max(in_hand, entries(problem.blocks) // 8), plan.least_lanes)


def run_in_lanes(stint: Stint, vmapped: bool, accelerator: bool) -> Outcome:
    """Under `vmap`, which `vmapped` promises, the points share a pool of lanes."""
    problem, resumes, lanes = stint.problem, stint.plan.resumes, _lanes(stint.problem, stint.plan)
    count = lanes.accelerator if accelerator else lanes.cpu

    @precise
    def run(batch: Batch) -> Outcome:
        # A second-order method takes about as many steps on each point, so tiles waste little.
        if not resumes:
            return batch.in_tiles(run_alone, count)
        return batch.map(_end, drain(batch, _advance, lambda run: run.going, batch.map(_begin), count))

    like = Outcome.unknown(problem, stint.steps)._replace(state=stint.resume and stint.resume[1])
    return as_batch(run, stint, like if vmapped else None)
