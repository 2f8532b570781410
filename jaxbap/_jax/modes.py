"""JAX's strict modes are checks on the caller's code. The library's own runs without them."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


@contextlib.contextmanager
def standard_modes(point: Any = None) -> Iterator[None]:
    """Allow promotion, and the transfer of tolerances and statuses. A point on the host stays guarded."""
    on_device = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(point))
    transfers = jax.transfer_guard("allow") if on_device else contextlib.nullcontext()
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"), transfers:
        yield


def in_standard_modes(fn: Callable[P, T]) -> Callable[P, T]:
    """`standard_modes` around a public call, whose first argument is the point."""
    first = next(iter(inspect.signature(fn).parameters))

    @functools.wraps(fn)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with standard_modes(args[0] if args else kwargs.get(first)):
            return fn(*args, **kwargs)

    return wrapped


def unseen(tree: Any) -> Any:
    """With new views of its NumPy arrays. JAX remembers an array's conversion, whatever the precision was."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)
