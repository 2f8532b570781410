"""What differs for a call that runs at once, outside all of JAX's transformations."""

from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from jaxbap.inputs import is_readable

with jax.core.eval_context():
    _NO_TRACE = get_opaque_trace_state()

# XLA's older code generator for CPUs compiles the many small kernels of a solve in under half the time.
# Only an outermost `jit` may choose it.
OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else None


def runs_at_once(arguments: Any) -> bool:
    """Whether a call on these gives values. An enclosing `jit` records even operations on known ones."""
    return is_readable(arguments) and get_opaque_trace_state() == _NO_TRACE
