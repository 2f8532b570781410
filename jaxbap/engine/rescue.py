"""For a point that stalls: look for a contradiction among the sets, and try a finish in float64."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.engine.attempt import Progress, Task, report, set_up
from jaxbap.engine.certificates import search
from jaxbap.engine.loop import Outcome, Stint, run_alone
from jaxbap.methods.method import Finish, Structure
from jaxbap.numerics import select
from jaxbap.problem.coordinates import MeasuredSets
from jaxbap.problem.geometry import Geometry, measure
from jaxbap.stopping import Status
from jaxbap.tracing.lanes import Batch, Lanes
from jaxbap.tracing.rare import where_needed, widened

_SEARCH_STEPS = 200, 2000  # the least and the most; between them, as many as the solver has taken


def _measured(task: Task, finish: Finish | None, dtype: Any, geometry: Geometry | None = None) -> Task:
    """The task as the finish needs it: in `dtype`, and with its sparse matrices sparse."""
    sets = task.sets
    if finish is None or (dtype == sets.layout.dtype and (not finish.keeps_sparse or task.band.essential)):
        return task
    layout = sets.layout.in_precision(dtype, sets.layout.is_complex)
    task = widened(task._replace(factors=None), dtype)
    stacks, keep_sparse = (
        task.sets.stacks,
        finish.keeps_sparse or (task.band is not None and task.band.essential),
    )
    geometry = geometry or measure(stacks, task.metric, layout, keep_sparse, task.rounding)
    return task._replace(sets=MeasuredSets(stacks, geometry, layout))


def _rescued(
    task: Task, stalled: Progress, finish: Finish | None, max_steps: Any, accelerator: bool
) -> Progress:
    coordinates, problem, start = set_up(task, stalled)
    outcome = Outcome.unknown(problem, stalled.steps)
    if finish is None or not finish.refutes:
        x, steps = coordinates.inner_point(stalled.x), jnp.clip(stalled.steps, *_SEARCH_STEPS)
        outcome = outcome.refuted(*search(problem, x, steps))
    if finish is not None:
        structure = Structure(problem.blocks, task.band, False, False, problem.d.dtype, accelerator)
        plan, empty = finish.plan(problem, structure), outcome.status == Status.INFEASIBLE
        limit = jnp.where(empty, 0, stalled.steps + jnp.minimum(plan.max_steps, max_steps - stalled.steps))
        outcome = select(
            empty,
            outcome,
            run_alone(Stint(problem, plan, plan.stride, start, stalled.steps, limit, jnp.array(False))),
        )
    new = report(task, stalled, coordinates, problem, outcome, last_resort=True)
    refuted = stalled._replace(status=new.status, lower_bound=new.lower_bound, conflict=new.conflict)
    failed = (new.status == Status.MAX_STEPS) | (new.status == Status.INVALID)
    return select(failed, stalled, select(new.status == Status.INFEASIBLE, refuted, new))


def rescue(
    task: Task,
    progress: Progress,
    stalled: Array,
    finish: Finish | None,
    lanes: Lanes,
    max_steps: Any,
    shared: bool,
) -> Progress:
    """`progress`, improved where it has `stalled`. `shared` says that all points have the same matrices."""
    working = task.point.dtype

    def prepare(batch: Batch, dtype: Any) -> tuple[Any, Lanes]:
        dtype = np.promote_types(dtype, working)
        geometry = _measured(batch.first()[0], finish, dtype).sets.geometry if shared else None

        def work(data: tuple[Task, Progress, Any]) -> Progress:
            task = _measured(data[0], finish, dtype, geometry)
            return _rescued(task, widened(data[1], task.point.dtype), finish, data[2], batch.accelerator)

        return work, lanes

    return where_needed(stalled, progress, prepare, (task, progress, max_steps))
