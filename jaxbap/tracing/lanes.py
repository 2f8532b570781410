"""Work through a batch a few lanes at a time, so that each point costs only its own steps."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import any_true, select, tree_map
from jaxbap.tracing.platforms import by_device

S = TypeVar("S")

_CPU_ENTRIES = 2**13  # a step makes about ten arrays of this size, which then fit a core's second cache
_ACCELERATOR_ENTRIES = 2**28  # a gibibyte in float32 for each such array


class Lanes(NamedTuple):
    """How many points to work on at once."""

    cpu: int
    accelerator: int

    @classmethod
    def of(cls, entries: int, cpu: int) -> "Lanes":
        """For work that holds so many entries for each point."""
        return cls(cpu, max(1, _ACCELERATOR_ENTRIES // max(entries, 1)))


def lanes_for(entries: int, least: int = 1) -> Lanes:
    """As many as fit a CPU's cache, and `least` unless they are very large."""
    room = _CPU_ENTRIES / max(entries, 1)
    return Lanes.of(entries, max(1, int(room), min(least, int(128 * room))))


class Batch(NamedTuple):
    """A pytree in which some arrays have a leading axis of `size` points. The others are never copied."""

    arrays: Any
    batched: Any  # like `arrays`, with a bool for each
    rest: Any  # the leaves that are no arrays
    size: int
    accelerator: bool = False  # whether the work is known to be for one

    def by_device(self, fn: Callable[["Batch"], S]) -> S:
        """`fn` of this batch, with its device known."""
        blank = self._replace(arrays=None)
        return by_device(
            lambda arrays, flag: fn(blank._replace(arrays=arrays, accelerator=flag)), self.arrays
        )

    def count(self, lanes: Lanes) -> int:
        return lanes.accelerator if self.accelerator else lanes.cpu

    def map(self, fn: Callable[..., S], *states: Any) -> S:
        """`fn(data, *states)` for each point."""
        if self.size == 1:  # without vmap, loops and branches trace and compile much faster
            return tree_map(lambda a: a[None], fn(self.first(), *tree_map(lambda a: a[0], states)))

        def one(arrays: Any, *states: Any) -> S:
            return fn(eqx.combine(arrays, self.rest), *states)

        axes = tree_map(lambda flag: 0 if flag else None, self.batched)
        return jax.vmap(one, (axes, *[0] * len(states)), axis_size=self.size)(self.arrays, *states)

    def in_tiles(self, fn: Callable[[Any], S], lanes: int) -> S:
        """`map`, for `lanes` points at a time. Each tile has loops of its own."""
        if lanes >= self.size:
            return self.map(fn)
        tiles = -(-self.size // lanes)

        def tile(start: Array) -> S:
            return self._with(
                lambda a: lax.dynamic_slice_in_dim(a, start, lanes, allow_negative_indices=False), lanes
            ).map(fn)

        def joined(a: Array) -> Array:
            """The last tile overlaps the one before."""
            a, overlap = a.reshape(tiles * lanes, *a.shape[2:]), tiles * lanes - self.size
            return jnp.concatenate([a[:-lanes], a[overlap - lanes :]]) if overlap else a

        return tree_map(joined, lax.map(tile, lanes * jnp.arange(tiles, dtype=jnp.int32)))

    def first(self) -> Any:
        """The data of the first point."""
        return eqx.combine(
            tree_map(lambda a, flag: a[0] if flag else a, self.arrays, self.batched), self.rest
        )

    def take(self, points: Array) -> "Batch":
        return self._with(lambda a: _rows(a, points), len(points))

    def _with(self, part: Callable[[Array], Array], size: int) -> "Batch":
        return self._replace(
            arrays=tree_map(lambda a, flag: part(a) if flag else a, self.arrays, self.batched), size=size
        )


def as_batch(fn: Callable[[Batch], S], data: Any, like: S | None = None) -> S:
    """`fn` on the batch of the enclosing `vmap`, or else on a batch of one. Returns this point's part.

    `like`, which has the shapes of that part, promises a `vmap`. That saves tracing `fn` for one point.
    """
    arrays, rest = eqx.partition(data, eqx.is_array)

    @jax.custom_batching.custom_vmap
    def one(arrays: Any) -> S:
        if like is not None:
            return tree_map(lambda a: jnp.zeros(a.shape, a.dtype), like)
        return tree_map(lambda a: a[0], fn(Batch(arrays, tree_map(lambda _: False, arrays), rest, 1)))

    @one.def_vmap
    def _(size: int, batched: Any, arrays: Any) -> tuple[S, S]:
        result = fn(Batch(arrays, batched[0], rest, size))
        return result, tree_map(lambda _: True, result)

    return one(arrays)


def _rows(array: Array, points: Array) -> Array:
    if len(points) == 1:
        return lax.dynamic_slice_in_dim(array, points[0], 1, allow_negative_indices=False)
    return array.at[points].get(mode="clip", wrap_negative_indices=False)


class _Pool(NamedTuple):
    states: Any
    points: Array  # by lane. The batch's size marks an idle lane, whose results are dropped.
    head: Array  # the place in the queue of the next point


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
        new = at(point[None], states)
        return tree_map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, point, 0), states, new)

    if lanes >= size or lanes == 1:  # no queue is needed
        one_round = everyone if lanes >= size else first_in_line
        return lax.while_loop(lambda states: any_true(pending(states)), one_round, states)

    queue = jnp.sort(jnp.where(pending(states), jnp.arange(size, dtype=jnp.int32), size))

    def next_round(pool: _Pool) -> _Pool:
        new = at(pool.points, pool.states)
        states = tree_map(
            lambda a, b: a.at[pool.points].set(b, mode="drop", wrap_negative_indices=False), pool.states, new
        )
        free = ~pending(new) | (pool.points == size)
        place = pool.head + jnp.cumsum(free, dtype=jnp.int32) - 1
        points = jnp.where(free, jnp.where(place < size, _rows(queue, place), size), pool.points)
        return _Pool(states, points, jnp.minimum(place[-1] + 1, size))

    start = _Pool(states, queue[:lanes], jnp.array(lanes, jnp.int32))
    return lax.while_loop(lambda pool: any_true(pool.points < size), next_round, start).states


def repeat(going: Callable[[S], Array], step: Callable[[S], S], state: S, stride: int) -> S:
    """A `while_loop` that tests only once in `stride` steps. Steps past the end must do no harm."""
    if stride == 1:
        return lax.while_loop(going, step, state)
    return lax.while_loop(going, lambda state: lax.fori_loop(0, stride, lambda _, s: step(s), state), state)
