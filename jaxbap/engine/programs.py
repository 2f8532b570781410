"""Run a checked call as a compiled program. Outside `jit`, compile as little and as seldom as will do."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxbap.engine.call import CheckedCall
from jaxbap.numerics import replaced
from jaxbap.solvers.auto import Auto
from jaxbap.stopping import Status
from jaxbap.tracing.compiler import OPTIONS, runs_at_once
from jaxbap.tracing.platforms import expects_accelerator

_KINDS = 4096  # of call that are remembered


class Kind:
    """All of a call but its values. Equal kinds are one object, so that `jit` compares them at no cost."""

    def __init__(self, structure: Any, others: tuple[Any, ...]) -> None:
        self.structure, self.others = structure, others
        self.stalled = False  # whether a point has, outside `jit`
        self.sizes: set[int] = set()  # of the batches that have been compiled


@functools.lru_cache(_KINDS)
def _kind(structure: Any, others: tuple[Any, ...], types: tuple[Any, ...]) -> Kind:
    return Kind(structure, others)


def _unpacked(fn: Any, kind: Kind, patient: bool, options: Any, data: Any, arrays: list[Any]) -> Any:
    leaves = [array if other is None else other for array, other in zip(arrays, kind.others, strict=True)]
    return fn(data, replaced(kind.structure.unflatten(leaves), patient=patient), *options)


_traced, _at_once = (
    jax.jit(_unpacked, static_argnums=(0, 1, 2, 3), compiler_options=o) for o in (None, OPTIONS)
)


class Program:
    """A call, ready for its points. `data` only shows where they are, and whether they are traced."""

    def __init__(self, call: CheckedCall, data: Any) -> None:
        self.call, self.at_once = call, runs_at_once((data, call))
        self.on_cpu = self.at_once and not expects_accelerator(data)
        if self.on_cpu:  # elsewhere a loop of unknown length would cost more than a compilation
            call = replaced(
                call, max_steps=np.asarray(-1 if call.max_steps is None else call.max_steps, np.int32)
            )
        leaves, structure = jax.tree.flatten(call)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        types: Any = tuple(a.shape if eqx.is_array(a) else type(a) for a in leaves)
        self.kind = _kind(structure, others, types)

    def run(self, fn: Callable[..., Any], data: Any, *options: Any, lazily: bool = True) -> Any:
        """`fn(data, call, *options)`. Auto seldom stalls, so it first tries nothing but the first pass."""
        compiled = functools.partial(_at_once if self.on_cpu else _traced, fn, self.kind)
        if lazily and self.at_once and isinstance(self.call.solver, Auto) and not self.kind.stalled:
            result = compiled(False, options, data, self.arrays)
            if not (
                np.asarray(result[1] if isinstance(result, tuple) else result.status) == Status.MAX_STEPS
            ).any():
                return result
            self.kind.stalled = True
        return compiled(True, options, data, self.arrays)
