"""A user's function as data: the program that it is now, and the arrays that it closes over.

`jit` knows a function by its identity, and would miss a change in what it reads. So each call traces it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.numerics import precise, tree_map


def _literals(jaxpr: Any) -> Iterator[bytes]:
    """The constants inside a program, which its text shortens or leaves out."""
    for equation in jaxpr.eqns:
        values = [atom.val for atom in equation.invars if hasattr(atom, "val")]
        for inner in jax.tree.leaves(equation.params):
            if hasattr(inner, "eqns"):
                values += getattr(inner, "consts", [])
                yield from _literals(inner)
        yield from (
            np.asarray(v).tobytes()
            for v in values
            if not jnp.issubdtype(jnp.result_type(v), jax.dtypes.prng_key)
        )


@dataclasses.dataclass(frozen=True)
class _Program:
    jaxpr: Any = dataclasses.field(compare=False)
    fingerprint: Any


class Traced(eqx.Module):
    """`fn(x, *params)` for fixed shapes, in the working precision and if possible in float64."""

    constants: dict[str, list[Any]]  # by the dtype of x
    programs: tuple[tuple[str, _Program], ...] = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of the result

    def __call__(self, x: Array, *params: Any) -> Array:
        if x.dtype.name not in self.constants:
            raise TypeError(f"the function does not take {x.dtype}")
        jaxpr = dict(self.programs)[x.dtype.name].jaxpr
        values = [*self.constants[x.dtype.name], x, *filter(eqx.is_array, jax.tree.leaves(params))]
        values = [v.astype(slot.aval.dtype) for v, slot in zip(values, jaxpr.invars, strict=True)]
        return jax.core.eval_jaxpr(jaxpr, [], *values)[0]


@precise
def trace_function(fn: Callable[..., Array], source: Any, x: jax.ShapeDtypeStruct, *params: Any) -> Traced:
    """`params` hold shapes in place of arrays. `source` is the user's function, which `fn` wraps."""
    shapes, rest = eqx.partition(params, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
    constants, programs = {}, {}
    leaves, structure = jax.tree.flatten(eqx.filter(source, eqx.is_array, inverse=True))

    def trace(dtype: Any) -> tuple[int, ...]:
        def like(a: Any) -> jax.ShapeDtypeStruct:
            real = jnp.issubdtype(a.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(a.shape, dtype if real else jax.dtypes.canonicalize_dtype(a.dtype))

        closed = jax.make_jaxpr(lambda x, arrays: fn(x, *eqx.combine(arrays, rest)))(
            *tree_map(like, (x, shapes))
        )
        jaxpr = closed.jaxpr.replace(
            constvars=[],
            invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars],
            debug_info=closed.jaxpr.debug_info.with_unknown_names(),
        )
        constants[dtype.name] = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        programs[dtype.name] = _Program(jaxpr, (*leaves, structure, str(jaxpr), *_literals(jaxpr)))
        return closed.out_avals[0].shape

    shape = trace(x.dtype)
    if x.dtype != np.float64:
        with jax.enable_x64(True), contextlib.suppress(TypeError, ValueError):
            trace(np.dtype(np.float64))
    return Traced(constants, tuple(programs.items()), shape)
