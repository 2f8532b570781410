"""Use all of a CPU's cores. XLA runs a loop over cache-sized arrays on one, so each gets its own call."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxbap.engine.call import CheckedCall
from jaxbap.engine.programs import Program
from jaxbap.numerics import tree_map
from jaxbap.sets.base import Nature
from jaxbap.sets.composite import layers
from jaxbap.solvers.auto import Auto
from jaxbap.tracing.devices import for_thread
from jaxbap.tracing.platforms import expects_accelerator

_LEAST_POINTS, _LEAST_ENTRIES = 16, 2**14  # to be worth a thread


def _may_wait_for_threads(call: CheckedCall) -> bool:
    """Whether the solve may give LAPACK a batch, which can deadlock: see `tracing.cholesky`."""
    natures = {layers(stack.set)[-1]._nature for stack in call.stacks}
    return not isinstance(call.solver, Auto) or Nature.FOREIGN in natures


def thread_count(size: int, entries: int, program: Program) -> int:
    """How many threads should share `size` points: 1, unless the call runs at once on a CPU."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, size // _LEAST_POINTS, size * entries // _LEAST_ENTRIES)
    if threads < 2 or not program.on_cpu or expects_accelerator() or jax.device_count() > 1:
        return 1
    return 1 if _may_wait_for_threads(program.call) else threads


def part_size(size: int, entries: int, threads: int, chunk_size: int) -> int:
    """At most a chunk, unless that is not worth a call, so that an interrupt need not wait long."""
    rounds = -(-size // (threads * max(chunk_size, _LEAST_ENTRIES // entries)))
    return -(-size // (threads * rounds))


def in_threads(fn: Callable[[Any], Any], data: Any, part: int, threads: int) -> Any:
    """`fn` on equal parts of a batch, so that it compiles once. The last part may overlap the one before."""
    data = tree_map(np.asarray, data)
    size = len(jax.tree.leaves(data)[0])

    def work(start: int) -> Any:
        first = min(start, size - part)
        result = fn(tree_map(lambda a: a[first : first + part], data))
        return tree_map(lambda a: np.asarray(a)[start - first :], result)

    pool = ThreadPoolExecutor(threads)
    try:
        parts = list(pool.map(for_thread(work), range(0, size, part)))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(tree_map(lambda *arrays: np.concatenate(arrays), *parts))
