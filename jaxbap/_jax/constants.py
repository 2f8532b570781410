"""Recover the values of constants that a trace hides, such as `jnp.ones(3)` under `jit`.

JAX has no public way to ask, so this reads its tracers' record of the equations that made them.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxbap._jax.devices import at_once
from jaxbap.inputs import is_traced


def known_value(leaf: Any) -> Any:
    """The value of `leaf`, if it depends on no argument of a traced function. Otherwise `leaf` itself."""
    if not is_traced(leaf) or (recipe := _recipe(leaf)) is None:
        return leaf
    values, equations = recipe
    try:
        with jax.core.eval_context():
            for equation in equations:
                primitive, inputs = equation.primitive, (values[id(each.val)] for each in equation.in_tracers)
                result = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
                results = result if primitive.multiple_results else [result]
                values.update(zip(map(id, equation.outvars), results, strict=True))
            value = jax.device_get(values[id(leaf.val)])
    except Exception:  # it cannot run here, as with a symbolic shape or another host's devices
        return leaf
    return at_once(jnp.asarray, value, leaf.dtype)


def _recipe(leaf: Any) -> tuple[dict[int, Any], list[Any]] | None:
    """The constants that a tracer comes from, by variable, and the equations in order. None if it varies."""
    values: dict[int, Any] = {}
    equations, pending = [], [leaf]
    while pending:
        tracer = pending[-1]
        staged = hasattr(type(tracer), "parent")  # unlike the tracers of `grad` and `vmap`
        if not staged or jax.sharding.get_abstract_mesh().manual_axes:  # in `shard_map`, shards may differ
            return None
        if id(tracer.val) in values:
            pending.pop()
        elif (equation := tracer.parent) is None:
            value = known_value(tracer.get_const())
            if value is None or is_traced(value):
                return None
            values[id(tracer.val)] = value
        elif equation.effects:
            return None
        elif missing := [each for each in equation.in_tracers if id(each.val) not in values]:
            pending += missing
        else:
            equations.append(equation)
            values |= dict.fromkeys(map(id, equation.outvars))
    return values, equations
