"""Two layouts that `vmap` does not give by itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import tree_map


def one_by_one(fn: Callable[..., Any], *arrays: Any) -> Any:
    """`fn(*arrays)`, which `vmap` turns into a loop on a CPU.

    Given a batch, LAPACK waits for XLA's threads, and two calls that do so at once can deadlock.
    """
    call = jax.custom_batching.custom_vmap(lambda arrays: fn(*arrays))

    @call.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> Any:
        def in_turn() -> Any:
            def one(k: Array) -> Any:
                return one_by_one(fn, *tree_map(lambda a, flag: a[k] if flag else a, arrays, batched[0]))

            return lax.map(one, jnp.arange(size, dtype=jnp.uint32))

        def together() -> Any:
            axes = tree_map(lambda flag: 0 if flag else None, batched[0])
            return jax.vmap(lambda arrays: fn(*arrays), (axes,), axis_size=size)(arrays)

        result = lax.platform_dependent(cpu=in_turn, default=together)
        return result, tree_map(lambda _: True, result)

    return call(arrays)


def side_by_side(fn: Callable[..., Any], *arrays: Array) -> Any:
    """`fn(*arrays)`, where each array and result has the points of one enclosing `vmap` on a last axis.

    `fn` must close over no traced value, since `vmap` may call it once that trace has ended.
    """

    @jax.custom_batching.custom_vmap
    def call(*arrays: Array) -> Any:
        return tree_map(lambda a: a[..., 0], fn(*(a[..., None] for a in arrays)))

    @call.def_vmap
    def _(size: int, batched: Any, *arrays: Array) -> Any:
        whole = (a if flag else lax.broadcast(a, [size]) for a, flag in zip(arrays, batched, strict=True))
        result = tree_map(lambda a: jnp.moveaxis(a, -1, 0), fn(*(jnp.moveaxis(a, 0, -1) for a in whole)))
        return result, tree_map(lambda _: True, result)

    return call(*arrays)
