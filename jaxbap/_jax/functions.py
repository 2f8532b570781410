"""A user's function as data: the program that it is now, and the arrays that it closes over.

`jit` knows a function by its identity, and would miss a change in what it reads. So each call traces it.
"""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.inputs import is_per_point, point_shape
from jaxbap.numerics import as_pairs, from_pairs, precise, tree_map
from jaxbap._jax.separable import has_diagonal_hessian

_OPAQUE = re.compile(r"= (cholesky|eigh?|lu|qr|schur|svd|triangular_solve|ffi_call|\w+_callback)\b")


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
    text: str
    fingerprint: Any


class Traced(eqx.Module):
    """`fn(x, *params)` for fixed shapes, in the working precision and if possible in float64.

    Where `fn` takes or returns a complex array, this takes or returns its pairs.
    """

    constants: dict[str, list[Any]]  # by the dtype of x
    programs: tuple[tuple[str, _Program], ...] = eqx.field(static=True)
    result: jax.ShapeDtypeStruct = eqx.field(static=True)  # of `fn`

    def __call__(self, x: Array, *params: Any) -> Array:
        if x.dtype.name not in self.constants:
            raise TypeError(f"the function does not take {x.dtype}")
        jaxpr, constants = dict(self.programs)[x.dtype.name].jaxpr, self.constants[x.dtype.name]
        x = from_pairs(x) if jaxpr.invars[len(constants)].aval.dtype.kind == "c" else x
        values = [*constants, x, *filter(eqx.is_array, jax.tree.leaves(params))]
        values = [v.astype(slot.aval.dtype) for v, slot in zip(values, jaxpr.invars, strict=True)]
        result = jnp.asarray(jax.core.eval_jaxpr(jaxpr, [], *values)[0])
        return as_pairs(result) if jnp.iscomplexobj(result) else result

    @property
    def factorises(self) -> bool:
        """Whether it may call LAPACK, or code that JAX cannot see."""
        return bool(_OPAQUE.search(self.programs[0][1].text))

    @property
    def separable(self) -> bool:
        """Whether its program shows that each result is a sum of functions of one entry."""
        dtype, program = self.programs[0]
        return _separable(program, len(self.constants[dtype]))


@functools.lru_cache(64)
def _separable(program: _Program, position: int) -> bool:
    return has_diagonal_hessian(program.jaxpr, position)


def _shape_of(leaf: Any) -> Any:
    array = leaf.value if is_per_point(leaf) else leaf
    return jax.ShapeDtypeStruct(point_shape(leaf), array.dtype) if eqx.is_array(array) else leaf


def _is_shape(leaf: Any) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


@precise
def trace_function(fn: Callable[..., Array], source: Any, x: jax.ShapeDtypeStruct, *params: Any) -> Traced:
    """`source` is the user's function, which `fn` wraps. Only the shapes of `params` are read."""
    arrays, rest = eqx.partition(tree_map(_shape_of, params, is_leaf=is_per_point), _is_shape)
    constants, programs = {}, {}
    leaves, structure = jax.tree.flatten(eqx.filter(source, eqx.is_array, inverse=True))

    def trace(dtype: Any) -> jax.ShapeDtypeStruct:
        def like(a: Any) -> jax.ShapeDtypeStruct:
            if not jnp.issubdtype(a.dtype, jnp.inexact):
                return jax.ShapeDtypeStruct(a.shape, jax.dtypes.canonicalize_dtype(a.dtype))
            return jax.ShapeDtypeStruct(
                a.shape, np.result_type(dtype, np.complex64) if a.dtype.kind == "c" else dtype
            )

        closed = jax.make_jaxpr(lambda x, arrays: fn(x, *eqx.combine(arrays, rest)))(
            *tree_map(like, (x, arrays))
        )
        jaxpr = closed.jaxpr.replace(
            constvars=[],
            invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars],
            debug_info=closed.jaxpr.debug_info.with_unknown_names(),
        )
        constants[dtype.name] = [c if isinstance(c, jax.Array) else np.asarray(c) for c in closed.consts]
        programs[dtype.name] = _Program(jaxpr, str(jaxpr), (*leaves, structure, *_literals(jaxpr)))
        return jax.ShapeDtypeStruct(closed.out_avals[0].shape, closed.out_avals[0].dtype)

    result = trace(precision := np.finfo(x.dtype).dtype)
    if precision != np.float64:
        with jax.enable_x64(True), contextlib.suppress(TypeError, ValueError):
            trace(np.dtype(np.float64))
    return Traced(constants, tuple(programs.items()), result)
