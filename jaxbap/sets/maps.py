"""Linear maps, from which sets of the form {x : Lx in S} are built."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import as_floats, parameter
from jaxbap.numerics import any_in_batch, norm, scattered, sums

_PROBES = 16  # products that estimate the lengths of a map's rows to about a fifth


class Sparse(eqx.Module):
    """A sparse matrix as coordinates. Entries out of range, BCOO's padding, count as zero."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def T(self) -> "Sparse":
        return Sparse(self.data, self.columns, self.rows, self.shape[::-1])

    def squared(self) -> "Sparse":
        """Entry by entry."""
        return Sparse(self.data**2, self.rows, self.columns, self.shape)

    def widened(self) -> "Sparse":
        """With indices that bear being added and multiplied."""
        wide = jnp.int32, jnp.int64
        indices = self.rows, self.columns
        rows, columns = jax.tree.map(lambda a: a if a.dtype in wide else a.astype(jnp.int32), indices)
        return Sparse(self.data, rows, columns, self.shape)

    def __matmul__(self, x: Array) -> Array:
        products = self.data * x.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(products, self.rows, self.shape[0])


def as_matrix(A: Any, name: str, real: bool = True) -> Any:
    """A dense array, or a `Sparse` from any of SciPy's or JAX's sparse formats."""
    if isinstance(A, Sparse):
        return A
    if not any(hasattr(A, mark) for mark in ("tocoo", "to_bcoo", "n_sparse")):
        return parameter(A, name, real)
    if len(A.shape) != 2:
        raise ValueError(f"{name} must have 2 axes, but its shape is {A.shape}")
    if hasattr(A, "tocoo"):
        A = A.copy().tocsr().tocoo()  # the copy has indices of at least 32 bits
        return Sparse(as_floats(A.data, name, real=real), A.row, A.col, tuple(map(int, A.shape)))  # type: ignore[arg-type]

    def widened(index: Array) -> Array:
        """Positions get added and multiplied, which narrow or unsigned integers cannot bear."""
        if index.dtype.kind == "u" and index.dtype.itemsize >= 4:
            index = jnp.minimum(index, 2**31 - 1)
        return index if index.dtype in (jnp.int32, jnp.int64) else index.astype(jnp.int32)

    def from_start(index: Array, size: int) -> Array:
        """BCOO counts negative indices from the end. Those out of range become the usual padding."""
        return jnp.where((index < -size) | (index > size), size, jnp.where(index < 0, index + size, index))

    (data, *indices), structure = jax.tree.flatten(A)
    given, coordinates = indices[0].dtype, getattr(A, "n_sparse", 0) == 2 and len(indices) == 1
    A = jax.tree.unflatten(structure, [data, *map(widened, indices)])
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if A.n_sparse != 2:
        A = A.update_layout(n_batch=0, n_dense=0)
    rows, columns = map(from_start, A.indices.T, A.shape)
    # Checkpoints hold the given dtype, so keep it wherever the indices are sure to fit.
    if max(A.shape) <= jnp.iinfo(given).max + 1 or (coordinates and given.kind == "u"):
        rows, columns = rows.astype(given), columns.astype(given)
    return Sparse(as_floats(A.data, name, real=real), rows, columns, A.shape)


class Map(eqx.Module):
    """A linear map between arrays."""

    mixes: ClassVar[bool] = False  # whether an entry of the result can depend on several of the argument

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    def row_norms(self, columns: Array) -> Array:
        """The lengths of the rows, once the columns are scaled by `columns`."""
        return self(columns)


class Reshape(Map):
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return x.reshape(self.shape)


class ToFront(Map):
    axis: int = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return jnp.moveaxis(x, self.axis, 0)


class Select(Map):
    """The entries at distinct flat positions."""

    index: Array
    valid: Array | None = None  # for traced positions, whether they are distinct and in range

    def __call__(self, x: Array) -> Array:
        return x.ravel().at[self.index].get(mode="promise_in_bounds")


class Scale(Map):
    """A product with positive factors, entry by entry."""

    factors: Array

    def __call__(self, x: Array) -> Array:
        return x * self.factors


class Matrix(Map):
    """A dense or sparse matrix, or a single row, acting on the flattened argument."""

    A: Any
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        if isinstance(self.A, Sparse):
            return self.A @ x.ravel()
        return jnp.inner(x.ravel(), self.A)  # with x first, a batch stays on the leading axis

    def row_norms(self, columns: Array) -> Array:
        if isinstance(self.A, Sparse):
            return jnp.sqrt(self.A.squared() @ columns.ravel() ** 2)
        rows, info = self.A * columns.ravel(), jnp.finfo(self.A.dtype)
        squares, sizes = sums(rows**2, jnp.abs(rows), axes=(rows.ndim - 1,))
        extreme = any_in_batch(~((squares > info.tiny / info.eps) & (squares < info.max)) & (sizes != 0))
        return lax.cond(extreme, lambda: norm(self.A * columns.ravel(), -1), lambda: jnp.sqrt(squares))


class Sum(Map):
    axes: tuple[int, ...] = eqx.field(static=True)
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        return x.sum(self.axes)

    def row_norms(self, columns: Array) -> Array:
        return jnp.sqrt(self(columns**2))


class Difference(Map):
    """Each entry less the one before it along `axis`."""

    axis: int = eqx.field(static=True)
    mixes: ClassVar[bool] = True

    def _neighbours(self, x: Array) -> tuple[Array, Array]:
        return lax.slice_in_dim(x, 0, -1, axis=self.axis), lax.slice_in_dim(x, 1, None, axis=self.axis)

    def __call__(self, x: Array) -> Array:
        before, after = self._neighbours(x)
        return after - before

    def row_norms(self, columns: Array) -> Array:
        return jnp.hypot(*self._neighbours(columns))


class Pad(Map):
    """The entries as a vector, and a zero after them."""

    mixes: ClassVar[bool] = True  # in that it does not merely pick entries

    def __call__(self, x: Array) -> Array:
        return jnp.pad(x.ravel(), (0, 1))


class Function(Map):
    """The user's linear function."""

    fn: Callable[[Array], Array]
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        return self.fn(x)


class Sliced(Map):
    """`stage` on each slice along the first axis."""

    stage: Map

    @property
    def mixes(self) -> bool:  # type: ignore[override]
        return self.stage.mixes

    def __call__(self, x: Array) -> Array:
        return jax.vmap(self.stage)(x)

    def row_norms(self, columns: Array) -> Array:
        return jax.vmap(self.stage.row_norms)(columns)


def unsliced(stage: Map) -> Map:
    return unsliced(stage.stage) if isinstance(stage, Sliced) else stage


Maps = tuple[Map, ...]


def apply(maps: Maps, x: Array) -> Array:
    """Apply `maps`, first to last."""
    for stage in maps:
        x = stage(x)
    return x


def is_dense(stage: Map) -> TypeGuard[Matrix]:
    return isinstance(stage, Matrix) and not isinstance(stage.A, Sparse)


def row_norms(maps: Maps, x: Array) -> Array:
    """The lengths of the rows of `maps` on arrays like `x`: exact for one matrix, and else estimated."""
    mixing = [stage for stage in map(unsliced, maps) if stage.mixes and not isinstance(stage, Pad)]
    if len(mixing) > 1 or any(isinstance(stage, Function) for stage in mixing):
        probes = scattered(_PROBES * x.size, x.dtype).reshape(_PROBES, *x.shape)
        return norm(jax.vmap(lambda probe: apply(maps, probe))(probes), 0) * (3 / _PROBES) ** 0.5
    rows = jnp.ones_like(x)
    for stage in maps:
        rows = stage.row_norms(rows)
    return rows


def dense_matrix(maps: Maps, x: Array) -> Array:
    """The matrix of `maps` on vectors like `x`."""
    *first, last = maps
    if not isinstance(last, Matrix):
        return densify(
            lambda x: apply(maps, x), x.size, jax.eval_shape(lambda: apply(maps, x)).shape, x.dtype
        )
    A = last.A
    if isinstance(A, Sparse):
        A = jnp.zeros(A.shape, x.dtype).at[A.rows, A.columns].add(A.data, mode="drop")
    rows = A.reshape(math.prod(A.shape[:-1]), A.shape[-1])
    return jax.vmap(lambda a: transpose(lambda x: apply(tuple(first), x).ravel(), x.shape, a))(rows)


def transpose(fn: Callable[[Array], Array], shape: tuple[int, ...], y: Array) -> Array:
    """Apply the transpose of a linear function on arrays of `shape`."""
    return jax.vjp(fn, jnp.zeros(shape, y.dtype))[1](y)[0]


def densify(fn: Callable[[Array], Array], size: int, image: tuple[int, ...], dtype: Any) -> Array:
    """The matrix of a linear function on vectors, from products with the smaller identity."""
    rows = math.prod(image)
    if rows < size:
        return jax.vmap(lambda e: transpose(fn, (size,), e.reshape(image)))(jnp.eye(rows, dtype=dtype))
    return jax.vmap(fn)(jnp.eye(size, dtype=dtype)).reshape(size, rows).T
