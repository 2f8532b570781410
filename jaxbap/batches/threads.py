"""Use all of a CPU's cores. XLA runs a loop over cache-sized arrays on one, so each gets its own call."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbap.engine.call import CheckedCall
from jaxbap.inputs import is_traced
from jaxbap.numerics import tree_map
from jaxbap.problem.block import entries
from jaxbap.sets.base import Nature
from jaxbap.solvers.auto import Auto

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


@jax.jit(static_argnums=1)
def _joined(parts: list[Any], size: int) -> Any:
    def join(*arrays: Any) -> Any:
        *others, last = arrays
        return jnp.concatenate([*others, last[len(last) * len(arrays) - size :]])

    return tree_map(join, *parts)


def in_threads(fn: Callable[[Any], Any], data: Any, size: int, threads: int) -> Any:
    """`fn` on equal parts of a batch, so that it compiles once. The last part may overlap the one before."""
    part, x64 = -(-size // threads), jax.enable_x64.value
    data = tree_map(np.asarray, data)

    def work(start: int) -> Any:
        with jax.enable_x64(x64):  # a new thread does not inherit the caller's context
            return jax.block_until_ready(fn(tree_map(lambda a: a[start : start + part], data)))

    with ThreadPoolExecutor(threads) as pool:
        return _joined(
            list(pool.map(work, [min(start, size - part) for start in range(0, size, part)])), size
        )
