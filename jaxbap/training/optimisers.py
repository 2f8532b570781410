"""What `projected` must know of the optimiser inside it: frozen leaves, line searches and averages."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from optax.contrib import ScheduleFreeState

from jaxbap._jax.constants import known_value
from jaxbap.inputs import is_traced
from jaxbap.numerics import eps, tree_map

_LINE_SEARCH = optax.ScaleByZoomLinesearchState | optax.ScaleByBacktrackingLinesearchState


def _nodes(kind: Any, state: Any) -> list[Any]:
    return [node for node in jax.tree.leaves(state, lambda a: isinstance(a, kind)) if isinstance(node, kind)]


def _map_nodes(fn: Callable[[Any], Any], kind: Any, state: Any) -> Any:
    return tree_map(
        lambda a: fn(a) if isinstance(a, kind) else a, state, is_leaf=lambda a: isinstance(a, kind)
    )


def _overlaid(tree: Any, part: Any) -> Any:
    """`tree` with the arrays of `part`, in its own dtypes. Either may have gaps, as under `optax.masked`."""

    def leaf(old: Any, new: Any) -> Any:
        return new.astype(old.dtype) if eqx.is_array(old) and eqx.is_array(new) else old

    return tree_map(leaf, tree, part, is_leaf=lambda a: a is None or isinstance(a, optax.MaskedNode))


def frozen_leaves(update: Callable[..., Any], *arguments: Any) -> list[bool]:
    """For each leaf of the result, whether it is zero whatever the arguments. Empty if that is unknown."""

    def zeros(*arguments: Any) -> list[bool]:
        values = map(known_value, jax.tree.leaves(update(*arguments)))
        return [not is_traced(value) and not np.any(jax.device_get(value)) for value in values]

    try:
        return eqx.filter_eval_shape(zeros, *arguments)
    except jax.errors.JAXTypeError:  # the optimiser branches on values, and runs only outside `jit`
        return []


def has_line_search(state: Any) -> bool:
    return bool(_nodes(_LINE_SEARCH, state))


def restarted_on_failure(updates: Any, state: Any, value: Any) -> tuple[Any, Any]:
    """After a line search that found nothing below `value`: no step uphill, and L-BFGS starts afresh.

    Its direction need not descend once it is projected, whereas that of the gradient mapping does.
    """
    search, memories = _nodes(_LINE_SEARCH, state)[-1], _nodes(optax.ScaleByLBFGSState, state)
    uphill = search.value > value + 8 * eps(search.value) * jnp.abs(value)
    failed = uphill | ((search.info.decrease_error > 0) & (search.value >= value))
    # A first direction has no natural length, so a search keeps its step size only while it cuts that one.
    reset = failed != (memories[0].count <= 1) if memories else False

    def restarted(node: Any) -> Any:
        if isinstance(node, _LINE_SEARCH):
            return node._replace(learning_rate=jnp.where(reset, 1, node.learning_rate))
        return tree_map(lambda leaf: jnp.where(failed, 0, leaf), node)

    updates = tree_map(lambda leaf: jnp.where(uphill, 0, leaf), updates)
    return updates, _map_nodes(restarted, _LINE_SEARCH | optax.ScaleByLBFGSState, state)


def with_loss_at(params: Any, state: Any, value_fn: Callable[..., Any], **extra: Any) -> Any:
    """`state` with the value and gradient at `params`, which `optax.value_and_grad_from_state` reads."""
    keywords = {name: extra[name] for name in inspect.signature(value_fn).parameters if name in extra}
    value, grad = eqx.filter_value_and_grad(lambda params: value_fn(params, **keywords))(params)

    def refreshed(node: Any) -> Any:
        stored = None if node.grad is None else _overlaid(node.grad, grad)
        return node._replace(value=_overlaid(node.value, value), grad=stored)

    return _map_nodes(refreshed, _LINE_SEARCH, state)


def with_feasible_averages(
    project: Callable[[Any], Any], weights: Any, updates: Any, state: Any
) -> tuple[Any, Any]:
    """The updates and the state, with both sequences of each schedule-free optimiser projected.

    Its parameters are y = b1·x + (1 − b1)·z, where z takes the steps and x, their average, is evaluated.
    """
    if not (nodes := _nodes(ScheduleFreeState, state)):
        return updates, state
    y = z = optax.apply_updates(weights, updates)
    share = tree_map(lambda _: 1.0, y)
    for node in nodes:
        z = _overlaid(z, node.z)
        share = tree_map(lambda old, leaf, b1=node.b1: b1 if eqx.is_array(leaf) else old, share, node.z)
    x = project(_overlaid(y, tree_map(lambda y, z, b1: z + (y - z) / b1, y, z, share)))
    z = project(z)
    updates = _overlaid(updates, tree_map(lambda w, x, z, b1: z - w + b1 * (x - z), weights, x, z, share))
    return updates, _map_nodes(lambda node: node._replace(z=_overlaid(node.z, z)), ScheduleFreeState, state)
