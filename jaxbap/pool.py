"""Work through a batch a few lanes at a time, so that each point costs only its own steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import select, tmap

S = TypeVar("S")


class Batch(NamedTuple):
    """Arrays of which some have a leading axis of `size` points. The others are shared, and never copied."""

    data: Any
    batched: Any  # like `data`, with a bool for each array
    size: int

    def map(self, fn: Callable[..., S], *states: Any) -> S:
        """`fn(data, *states)` for each point."""
        axes = tmap(lambda flag: 0 if flag else None, self.batched)
        return jax.vmap(fn, (axes, *[0] * len(states)), axis_size=self.size)(self.data, *states)

    def take(self, points: Array) -> "Batch":
        data = tmap(lambda a, flag: _rows(a, points) if flag else a, self.data, self.batched)
        return Batch(data, self.batched, len(points))

    def adding(self, state: Any) -> "Batch":
        """The batch whose data are the pair of this one's and `state`."""
        return Batch((self.data, state), (self.batched, tmap(lambda _: True, state)), self.size)


def _rows(array: Array, points: Array) -> Array:
    return array.at[points].get(mode="clip")


def drain(
    batch: Batch, work: Callable[[Any, S], S], pending: Callable[[S], Array], states: S, lanes: int
) -> S:
    """Apply `work(data, state)` to each point's state until it is no longer pending.

    Only `lanes` points are at work at once, which keeps them in cache. When one is done, the next in the
    queue takes its lane.
    """
    size = batch.size
    if lanes >= size:

        def everyone(states: S) -> S:
            new = batch.map(work, states)
            return new if size == 1 else select(pending(states), new, states)

        return lax.while_loop(lambda states: pending(states).any(), everyone, states)

    # The index `size` marks an idle lane: it reads the last point, and what it writes is dropped.
    waiting = pending(states)
    places = jnp.where(waiting, jnp.cumsum(waiting) - 1, size)
    queue = (
        jnp.full(size + 1, size, jnp.int32)
        .at[places]
        .set(jnp.where(waiting, jnp.arange(size, dtype=jnp.int32), size))
    )

    def one_round(carry: tuple[S, Array, Array]) -> tuple[S, Array, Array]:
        states, points, head = carry
        new = batch.take(points).map(work, tmap(lambda a: _rows(a, points), states))
        states = tmap(lambda a, b: a.at[points].set(b, mode="drop"), states, new)
        free = ~pending(new) | (points == size)
        following = head + jnp.cumsum(free, dtype=jnp.int32)
        return states, jnp.where(free, _rows(queue, following - 1), points), jnp.minimum(following[-1], size)

    start = (states, queue[:lanes], jnp.array(lanes, jnp.int32))
    return lax.while_loop(lambda carry: (carry[1] < size).any(), one_round, start)[0]
