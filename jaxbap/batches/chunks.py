"""A batch of points: in chunks, so that memory is bounded, and across devices."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.export import is_symbolic_dim
from jax.sharding import Mesh, PartitionSpec

from jaxbap.batches.buckets import bucket, padded
from jaxbap.batches.progress import advance_bar, new_bar
from jaxbap.batches.threads import in_threads, part_size, thread_count
from jaxbap.engine.call import CheckedCall
from jaxbap.engine.one_point import solve_one
from jaxbap.engine.programs import Program
from jaxbap.inputs import is_per_point
from jaxbap.numerics import replaced, tree_map
from jaxbap.problem.block import entries
from jaxbap.tracing.devices import automatic, placement, with_automatic_axes
from jaxbap.tracing.platforms import expects_accelerator

# Of the points and duals in one chunk. A solve holds some tens of copies: on an accelerator, a few gigabytes.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**18, 2**25
_SYMBOLIC_CHUNK = 64  # points: a batch of symbolic size pays for whole chunks, and may turn out small


def _entries_of_point(call: CheckedCall, own: Any) -> int:
    """How many numbers each point has in memory. Its own matrices count twice, for their scaled copies."""
    matrices = sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(own))
    if call.factors is None:
        return call.layout.size * (1 + call.sets) + 2 * matrices
    return call.layout.size + entries(call.factors[0].blocks)


def _size(data: Any) -> Any:
    """The number of points, which under `jax.export` may be symbolic."""
    return jax.tree.leaves(data)[0].shape[0]


def _in_chunks(fn: Callable[[Any], Any], data: Any, chunk_size: int, bar: Array | None) -> Any:
    """`fn` for each point, in equal chunks."""
    size = _size(data)
    fewest = -(-size // chunk_size)

    def one_chunk(chunk: Any) -> Any:
        result = jax.vmap(fn)(chunk)
        if bar is not None:
            advance_bar(bar, result[1] if isinstance(result, tuple) else result.status)
        return result

    if is_symbolic_dim(size):  # only the number of chunks may be unknown: the lanes need a chunk's size
        index = jnp.arange(size)
        rows = jnp.minimum(jnp.arange(fewest)[:, None] * chunk_size + jnp.arange(chunk_size), index[-1])
        results = lax.map(one_chunk, tree_map(lambda a: a[rows], data))
        return tree_map(lambda a: a[index // chunk_size, index % chunk_size], results)

    # Padding copies the whole batch, so look for a number of chunks that needs none.
    chunks = next(itertools.chain((k for k in range(fewest, 2 * fewest) if size % k == 0), [fewest]))

    def all_chunks(data: Any) -> Any:
        results = lax.map(
            one_chunk, tree_map(lambda a: a.reshape(chunks, len(a) // chunks, *a.shape[1:]), data)
        )
        return tree_map(lambda a: a.reshape(chunks * a.shape[1], *a.shape[2:]), results)

    return one_chunk(data) if chunks == 1 else padded(all_chunks, data, size, size + -size % chunks)


def solve_many(
    points: Any,
    init: Any,
    call: CheckedCall,
    chunk_size: int | None,
    mesh: Mesh | None,
    progress: bool,
    whole: bool,
) -> Any:
    """Solve for each of `points`."""
    marked = (call.stacks, call.metric)
    own, (stacks, metric) = eqx.partition(marked, is_per_point, is_leaf=is_per_point)
    shared = replaced(call, stacks=stacks, metric=metric)
    data = (points, init, tree_map(lambda leaf: leaf.value, own, is_leaf=is_per_point))
    size, where = _size(points), placement(points, mesh)
    each = _entries_of_point(call, data[2])
    default = max(1, (_ACCELERATOR_CHUNK if expects_accelerator(points) else _CPU_CHUNK) // each)
    if is_symbolic_dim(size):
        if where or progress:
            raise ValueError(f"a batch of symbolic size {size} cannot be sharded, nor show its progress")
        default = min(default, _SYMBOLIC_CHUNK)
    chunk_size, bar = chunk_size or default, new_bar(size) if progress else None

    program = Program(shared, data)
    if where or progress or not program.at_once or size == 0:
        return program.run(_solve_many, (data, bar), chunk_size, where, whole, lazily=False)

    def solve_part(data: Any) -> Any:
        return program.run(_solve_many, (data, None), chunk_size, None, whole)

    if (threads := thread_count(size, each, program)) > 1:
        part = bucket(part_size(size, each, threads, chunk_size), each, program.kind.sizes)
        return in_threads(solve_part, data, min(part, size), threads)
    on_host = program.on_cpu and jax.device_count() == 1
    return padded(solve_part, data, size, bucket(size, each, program.kind.sizes), on_host)


def _solve_many(inputs: Any, call: CheckedCall, chunk_size: int, where: Any, whole: bool) -> Any:
    """`inputs` are the points with their warm starts and their part of the call, and the bar's key."""
    (data, bar), (shared, static) = inputs, eqx.partition(call, eqx.is_array)
    size = _size(data)

    def on_device(data: Any, shared: CheckedCall, bar: Array | None) -> Any:
        call = eqx.combine(shared, static)

        def one(item: Any) -> Any:
            stacks, metric = eqx.combine(item[2], (call.stacks, call.metric))
            own = replaced(call, stacks=stacks, metric=metric)
            return solve_one(item[0], item[1], own, vmapped=True, whole=whole)

        if size == 0:
            like = jax.eval_shape(one, tree_map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), data))
            return tree_map(lambda a: jnp.zeros((0, *a.shape), a.dtype), like)
        return _in_chunks(one, data, chunk_size, bar)

    if where is None or size == 0:
        return with_automatic_axes(on_device, data, shared, bar)
    mesh, axes = where
    devices, spec = math.prod(mesh.shape[axis] for axis in axes), PartitionSpec(axes)
    specs = (spec, PartitionSpec(), PartitionSpec())

    def on_mesh(data: Any, shared: CheckedCall, bar: Array | None) -> Any:
        sharded = jax.shard_map(
            on_device, mesh=automatic(mesh), in_specs=specs, out_specs=spec, check_vma=False
        )
        return padded(lambda data: sharded(data, shared, bar), data, size, size + -size % devices)

    return with_automatic_axes(on_mesh, data, shared, bar, over=None if size % devices else axes)
