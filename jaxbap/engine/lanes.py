"""Work through a batch a few lanes at a time, so that each point costs only its own steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import any_true, select, tree_map

S = TypeVar("S")


class Batch(NamedTuple):
    """Arrays of which some have a leading axis of `size` points. The others are shared, and never copied."""

    data: Any
    batched: Any  # like `data`, with a bool for each array
    size: int

    def map(self, fn: Callable[..., S], *states: Any) -> S:
        """`fn(data, *states)` for each point."""
        if self.size == 1:  # without vmap, loops and branches trace and compile much faster
            data = tree_map(lambda a, flag: a[0] if flag else a, self.data, self.batched)
            return tree_map(lambda a: a[None], fn(data, *tree_map(lambda a: a[0], states)))
        axes = tree_map(lambda flag: 0 if flag else None, self.batched)
        return jax.vmap(fn, (axes, *[0] * len(states)), axis_size=self.size)(self.data, *states)

    def take(self, points: Array) -> "Batch":
        data = tree_map(lambda a, flag: _rows(a, points) if flag else a, self.data, self.batched)
        return Batch(data, self.batched, len(points))

    def adding(self, state: Any) -> "Batch":
        """The batch whose data are the pair of this one's and `state`."""
        return Batch((self.data, state), (self.batched, tree_map(lambda _: True, state)), self.size)


def lanes_for(entries: int, least: int = 1) -> int:
    """How many points of so many entries to work on at once.

    As many as fit a CPU's cache or keep an accelerator busy, and `least` unless they are very large.
    """
    room = (2**13 if jax.default_backend() == "cpu" else 2**22) / max(entries, 1)
    return max(1, int(room), min(least, int(128 * room)))


def _rows(array: Array, points: Array) -> Array:
    if len(points) == 1:
        return lax.dynamic_slice_in_dim(array, points[0], 1, allow_negative_indices=False)
    return array.at[points].get(mode="clip", wrap_negative_indices=False)


def drain(
    batch: Batch, work: Callable[[Any, S], S], pending: Callable[[S], Array], states: S, lanes: int
) -> S:
    """Apply `work(data, state)` to each point's state until it is no longer pending.

    Only `lanes` points are at work at once, which keeps them in cache. When one is done, the next in the
    queue takes its lane.
    """
    size = batch.size

    def at(points: Array, states: S) -> S:
        return batch.take(points).map(work, tree_map(lambda a: _rows(a, points), states))

    def everyone(states: S) -> S:
        new = batch.map(work, states)
        return new if size == 1 else select(pending(states), new, states)

    def first_in_line(states: S) -> S:
        point = jnp.argmax(pending(states))
        return tree_map(
            lambda a, b: lax.dynamic_update_index_in_dim(a, b, point, 0), states, at(point[None], states)
        )

    if lanes >= size or lanes == 1:  # no queue is needed
        one_round = everyone if lanes >= size else first_in_line
        return lax.while_loop(lambda states: any_true(pending(states)), one_round, states)

    # The index `size` marks an idle lane: it reads the last point, and what it writes is dropped.
    queue = jnp.sort(jnp.where(pending(states), jnp.arange(size, dtype=jnp.int32), size))

    def next_round(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
        states, points, head = carry
        new = at(points, states)
        states = tree_map(
            lambda a, b: a.at[points].set(b, mode="drop", wrap_negative_indices=False), states, new
        )
        free = ~pending(new) | (points == size)
        place = head + jnp.cumsum(free, dtype=jnp.int32) - 1
        points = jnp.where(free, jnp.where(place < size, _rows(queue, place), size), points)
        return states, points, jnp.minimum(place[-1] + 1, size)

    start = (states, queue[:lanes], jnp.array(lanes, jnp.int32))
    return lax.while_loop(lambda carry: any_true(carry[1] < size), next_round, start)[0]


def in_tiles(fn: Callable[..., S], lanes: int, *arguments: Any) -> S:
    """`fn(*arguments)`. Under `vmap` it takes `lanes` points at a time, each tile with loops of its own."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def call(arrays: Any) -> S:
        return fn(*eqx.combine(arrays, rest))

    one = jax.custom_batching.custom_vmap(call)

    @one.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> Any:
        batch, tiles = Batch(arrays, batched[0], size), -(-size // lanes)
        if tiles <= 1:
            result = batch.map(call)
        else:
            points = jnp.arange(tiles * -(-size // tiles)).reshape(tiles, -1)
            result = lax.map(lambda tile: batch.take(tile).map(call), points)
            result = tree_map(lambda a: a.reshape(points.size, *a.shape[2:])[:size], result)
        return result, tree_map(lambda _: True, result)

    return one(arrays)
