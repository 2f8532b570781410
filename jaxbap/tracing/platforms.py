"""The one choice between a CPU's path and an accelerator's. It follows the device that a program is for.

A CPU wants work that fits its cache, and loops that end early. An accelerator wants all work at once: the
host waits for it at every test of a loop, and launches every kernel of every step.
"""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxbap.inputs import is_traced
from jaxbap.numerics import precise

T = TypeVar("T")


def _forced() -> bool:
    """For tests: the accelerator's path on any device.

    Programs that JAX has cached do not notice a change.
    """
    return os.environ.get("_JAXBAP_PATH") == "accelerator"


def is_accelerator(*platforms: str) -> bool:
    return _forced() or set(platforms) != {"cpu"}


def expects_accelerator(data: Any = None) -> bool:
    """A guess, for what only affects cost: where `data` are, or else where JAX puts new arrays."""
    placed = [] if is_traced(data) else [a for a in jax.tree.leaves(data) if isinstance(a, jax.Array)]
    device = next(iter(placed[0].devices())) if placed else jax.default_device.value or jax.default_backend()
    return is_accelerator(getattr(device, "platform", device))


def either(cpu: Callable[[], T], accelerator: Callable[[], T]) -> T:
    """For small functions, since both are traced."""
    return accelerator() if _forced() else lax.platform_dependent(cpu=cpu, default=accelerator)


def by_device(fn: Callable[[Any, bool], T], arrays: Any) -> T:
    """`fn(arrays, accelerator)`, which has no derivative and closes over no traced value.

    Only the expected path is traced now. The other is traced if a program is ever built for its device.
    """
    expected, x64 = expects_accelerator(), jax.enable_x64.value
    usual = jax.jit(lambda arrays: fn(arrays, expected))
    leaves, structure = jax.tree.flatten(arrays)
    shapes, results = jax.tree.flatten(usual.eval_shape(arrays))

    @precise
    def unexpected(*leaves: Any) -> list[Any]:
        with jax.enable_x64(x64):
            return jax.tree.leaves(fn(jax.tree.unflatten(structure, leaves), not expected))

    def later() -> T:
        types = tuple((shape.shape, shape.dtype) for shape in shapes)
        return jax.tree.unflatten(results, _later.bind(*leaves, fn=unexpected, types=types))

    now = functools.partial(usual, arrays)
    return either(later, now) if expected else either(now, later)


_later = Primitive("jaxbap_later")  # a call that stays a Python function until it is lowered
_later.multiple_results = True
_later.def_impl(lambda *leaves, fn, types: fn(*leaves))
_later.def_abstract_eval(lambda *_, fn, types: [jax.core.ShapedArray(*each) for each in types])
mlir.register_lowering(_later, mlir.lower_fun(lambda *leaves, fn, types: fn(*leaves), multiple_results=True))


def _batch(leaves: Any, axes: Any, *, fn: Any, types: Any) -> Any:
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    types = tuple(((size, *shape), dtype) for shape, dtype in types)
    return _later.bind(*leaves, fn=jax.vmap(fn, tuple(axes)), types=types), [0] * len(types)


batching.primitive_batchers[_later] = _batch
