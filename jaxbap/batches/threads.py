"""Use all of a CPU's cores. XLA runs a loop over cache-sized arrays on one, so each gets its own call."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxbap.engine.call import CheckedCall
from jaxbap.inputs import is_traced
from jaxbap.numerics import tree_map
from jaxbap.problem.block import entries
from jaxbap.sets.base import Nature
from jaxbap.solvers.auto import Auto
from jaxbap.tracing.devices import for_thread

_LEAST_ENTRIES = 2**15  # of duals, to be worth a thread


def thread_count(size: int, data: Any, call: CheckedCall) -> int:
    """How many threads should share `size` points: 1, unless the call runs at once on a CPU.

    Nor may the loop call LAPACK, which waits for XLA's own threads: two such calls at once can deadlock.
    """
    if call.factors is None or not isinstance(call.solver, Auto):
        return 1
    blocks = call.factors[0].blocks
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    threads = min(cores, size // 32, size * entries(blocks) // _LEAST_ENTRIES)
    if threads < 2 or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    return (
        threads
        if not any(b.costly or b.nature is Nature.FOREIGN for b in blocks)
        and not is_traced((data, call))
        and not _staging()
        else 1
    )


def _staging() -> bool:
    """Whether an enclosing `jit` records operations, even those on known values."""
    return is_traced(jax.device_put(0))


def in_threads(fn: Callable[[Any], Any], data: Any, call: CheckedCall, threads: int, chunk_size: int) -> Any:
    """`fn` on equal parts of a batch, so that it compiles once. The last part may overlap the one before.

    A part is at most a chunk, unless that is not worth a call. An interrupt waits only for the parts at work.
    """
    assert call.factors is not None
    data = tree_map(np.asarray, data)
    size = len(jax.tree.leaves(data)[0])
    most = max(chunk_size, _LEAST_ENTRIES // entries(call.factors[0].blocks))
    rounds = -(-size // (threads * most))
    part = -(-size // (threads * rounds))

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
