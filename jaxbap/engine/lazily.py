"""Outside `jit`, compile the path for stalled points only once a point has stalled."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxbap.engine.call import CheckedCall
from jaxbap.inputs import is_readable
from jaxbap.numerics import replaced
from jaxbap.problem.resolve import signature
from jaxbap.solvers.auto import Auto
from jaxbap.stopping import Status

T = TypeVar("T")

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()
_stalled: set[int] = set()  # the hashes of the kinds of call in which that has happened


def runs_at_once(arguments: Any) -> bool:
    """Whether a call on these gives values. An enclosing `jit` records even operations on known ones."""
    return is_readable(arguments) and get_opaque_trace_state() == _NO_TRACE


def lazily(run: Callable[[CheckedCall], T], data: Any, call: CheckedCall) -> T:
    """`run(call)`. Auto seldom stalls, so it first tries a program with nothing but the first pass."""
    if isinstance(call.solver, Auto) and runs_at_once((data, call)):
        kind = hash((call.layout, call.max_steps, signature(call.stacks), signature(call.metric)))
        if kind not in _stalled:
            result: Any = run(replaced(call, patient=False))
            if not np.any(
                np.asarray(result[1] if isinstance(result, tuple) else result.status) == Status.MAX_STEPS
            ):
                return result
            _stalled.add(kind)
    return run(call)
