"""Run inside a caller's `shard_map`, which checks the axes along which each value varies.

A loop's start and its step would have to vary alike, in every solver and in users' projections. But a solve
never communicates, so it is typed as if nothing varied, and its results as if they varied like its arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxbap.numerics import tree_map

T = TypeVar("T")

_retype = Primitive("jaxbap_retype")  # the identity, from values that vary along `old` to along `new`
_retype.def_impl(lambda x, *, old, new: x)
ad.deflinear2(_retype, lambda cotangent, _, *, old, new: [_retyped(cotangent, new, old)])
batching.defvectorized(_retype)
mlir.register_lowering(_retype, lambda context, x, *, old, new: [x])


@_retype.def_abstract_eval
def _(x: Any, *, old: frozenset[Any], new: frozenset[Any]) -> Any:
    sharding = x.sharding.update(mesh=jax.sharding.get_abstract_mesh())  # a callback's result has no mesh
    return x.update(sharding=sharding, manual_axis_type=x.mat.update(varying=new))


def _retyped(x: Any, old: frozenset[Any], new: frozenset[Any]) -> Any:
    return _retype.bind(ad.instantiate_zeros(x), old=old, new=new)


def varying_axes(arrays: Any) -> frozenset[Any]:
    return frozenset().union(*(jax.typeof(a).mat.varying for a in jax.tree.leaves(arrays)))


def on_each_shard(fn: Callable[[Any], T], arrays: Any) -> T:
    """`fn(arrays)`, for an `fn` that does not communicate."""
    axes, none = varying_axes(arrays), frozenset[Any]()

    # No mistyped value may leave this function: hence `jit`, and no residuals for the backward pass.
    @jax.jit
    @jax.checkpoint
    def local(arrays: Any) -> T:
        result = fn(tree_map(lambda a: _retyped(a, axes, none), arrays))
        return tree_map(lambda a: _retyped(a, none, axes), result)

    # The transpose of this cast sums the gradient of a shared parameter over the shards.
    return local(tree_map(lambda a: lax.pcast(a, tuple(axes - varying_axes(a)), to="varying"), arrays))
