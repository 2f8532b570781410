"""Work that few points need, done in float64 whatever the caller's precision.

JAX truncates float64 wherever it handles a program outside `enable_x64`, as it does when it batches or lowers
the caller's. So this work is a primitive, which stays a Python function until it is lowered. It is also
traced only once that way, and for the final batch.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxbap.numerics import any_in_batch, is_real, precise, tree_map
from jaxbap.tracing.lanes import Batch, Lanes, drain
from jaxbap.tracing.platforms import is_accelerator

S = TypeVar("S")
Work = Callable[[Any], S]  # from one point's data to its result

_FEW = 16  # points are few if they are at most one in so many

_rare = Primitive("jaxbap_rare")
_rare.multiple_results = True


def where_needed(
    needed: Array, default: S, prepare: Callable[[Batch, Any], tuple[Work[S], Lanes]], data: Any
) -> S:
    """`work(data)` for the points for which it is `needed`, and `default` for the others. Has no derivative.

    `prepare(batch, dtype)` does what the points share, and returns `work` and its number of lanes. `dtype` is
    float64 where the device and the user's functions allow it. Neither function may close over traced values.
    """
    arrays, rest = eqx.partition(data, eqx.is_array)
    structure: Any
    leaves, structure = jax.tree.flatten((needed, default, arrays))

    @precise
    def run(leaves: Any, batched: Any, size: int, dtype: Any, accelerator: bool) -> list[Array]:
        (*start, arrays), (*start_batched, batched) = map(structure.unflatten, (leaves, batched))
        start = tree_map(lambda a, flag: a if flag else lax.broadcast(a, [size]), start, start_batched)
        batch = Batch(arrays, batched, rest, size, accelerator)
        work, lanes = prepare(batch, dtype)

        def one(data: Any, state: Any) -> Any:
            return [jnp.array(False), tree_map(lambda new, old: new.astype(old.dtype), work(data), state[1])]

        def any_number() -> Any:
            return drain(batch, one, lambda state: state[0], start, batch.count(lanes))[1]

        few = size // _FEW
        if not accelerator or not 2 <= few < batch.count(lanes):
            return jax.tree.leaves(any_number())
        # An accelerator has lanes for all points, and one that is needed should not put them all to work.
        only_those = functools.partial(_on_few, batch, work, start[0], start[1], few)
        return jax.tree.leaves(lax.cond(start[0].sum() <= few, only_those, any_number))

    def compute() -> S:
        outputs = len(jax.tree.leaves(default))
        results = _rare.bind(*leaves, run=run, batched=(False,) * len(leaves), size=1, outputs=outputs)
        return jax.tree.unflatten(jax.tree.structure(default), [result[0] for result in results])

    return lax.cond(any_in_batch(needed), compute, lambda: default)


def _on_few(batch: Batch, work: Work[S], needed: Array, default: S, lanes: int) -> S:
    """`work` on at most `lanes` points. Spare lanes repeat the first, so that they add no steps."""
    points = jnp.sort(jnp.where(needed, jnp.arange(batch.size, dtype=jnp.int32), batch.size))[:lanes]
    new = batch.take(jnp.where(points < batch.size, points, points[0])).map(work)
    return tree_map(lambda a, b: a.at[points].set(b.astype(a.dtype), mode="drop"), default, new)


def widened(tree: S, dtype: Any) -> S:
    """`tree` with its real arrays in at least the precision of `dtype`."""
    return tree_map(lambda a: jnp.asarray(a, jnp.promote_types(a.dtype, dtype)) if is_real(a) else a, tree)


@_rare.def_abstract_eval
def _(*avals: Any, batched: Any, size: int, outputs: int, **_: Any) -> list[Any]:
    defaults = list(zip(avals, batched, strict=True))[1 : 1 + outputs]
    return [jax.core.ShapedArray((size, *aval.shape[flag:]), aval.dtype) for aval, flag in defaults]


@_rare.def_impl
def _(*leaves: Array, **options: Any) -> Any:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_rare.bind, **options))(*leaves)


def _batch(leaves: Any, axes: Any, *, batched: Any, size: int, **options: Any) -> Any:
    """Nested `vmap`s make one flat batch."""
    outer = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)

    def merged(leaf: Array, axis: int | None, inner: bool) -> Array:
        if axis is None and not inner:
            return leaf
        leaf = leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0)
        leaf = leaf if inner else leaf[:, None]
        return jnp.broadcast_to(leaf, (outer, size, *leaf.shape[2:])).reshape(outer * size, *leaf.shape[2:])

    flags = tuple(inner or axis is not None for axis, inner in zip(axes, batched, strict=True))
    results = _rare.bind(*map(merged, leaves, axes, batched), batched=flags, size=outer * size, **options)
    return [result.reshape(outer, size, *result.shape[1:]) for result in results], [0] * len(results)


def _lower(context: Any, *operands: Any, run: Any, batched: Any, size: int, outputs: int) -> Any:
    # An export for several platforms hands their index down as an integer, whose width must not change.
    platforms = context.platforms or context.module_context.platforms
    accelerator = is_accelerator(*platforms)
    wide = set(context.module_context.platforms) <= {"cpu", "cuda", "rocm"}
    wide &= jax.enable_x64.value or not context.dim_var_values

    def traced(*leaves: Array) -> list[Array]:
        if wide:
            try:
                return run(leaves, batched, size, np.float64, accelerator)
            except TypeError:  # a user's function insists on float32
                pass
        return run(leaves, batched, size, np.float32, accelerator)

    with jax.enable_x64(wide or jax.enable_x64.value):
        return mlir.lower_fun(traced, multiple_results=True)(context, *operands)


batching.primitive_batchers[_rare] = _batch
mlir.register_lowering(_rare, _lower)
