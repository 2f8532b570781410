"""Outside `jit`, batches of nearly the same size share a program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbap.numerics import tree_map

_FEW_ENTRIES = 2**16  # padding of this size costs far less than a compilation


def bucket(size: int, entries: int, compiled: set[int]) -> int:
    """A size that has been `compiled`, if one is little larger; else the next of sixteen in each octave."""
    most = size + max(size // 8, min(size + 2, _FEW_ENTRIES // entries))
    step = 2 ** max(size.bit_length() - 5, 0)
    compiled.add(
        chosen := min((n for n in tuple(compiled) if size <= n <= most), default=-(-size // step) * step)
    )
    return chosen


def padded(fn: Callable[[Any], Any], data: Any, size: int, to: int, on_host: bool = False) -> Any:
    """`fn` on `size` points and copies of the last. On the host that compiles nothing."""
    if to == size:
        return fn(data)
    xp: Any = np if on_host else jnp
    result = fn(
        tree_map(lambda a: xp.pad(xp.asarray(a), [(0, to - size)] + [(0, 0)] * (a.ndim - 1), "edge"), data)
    )
    result = tree_map(lambda a: xp.asarray(a)[:size], result)
    return jax.device_put(result) if on_host else result
