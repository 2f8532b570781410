"""Linear maps, from which sets of the form {x : Lx in S} are built."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import as_floats, parameter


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
    A = jax.tree.unflatten(structure, [data, *map(widened, indices)])
    A = A.to_bcoo() if hasattr(A, "to_bcoo") else A
    if A.n_sparse != 2:
        A = A.update_layout(n_batch=0, n_dense=0)
    rows, columns = map(from_start, A.indices.T, A.shape)
    return Sparse(as_floats(A.data, name, real=real), rows, columns, A.shape)


class Map(eqx.Module):
    """A linear map between arrays."""

    mixes: ClassVar[bool] = False  # whether an entry of the result can depend on several of the argument

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array: ...

    def row_norms(self, columns: Array) -> Array:
        """The lengths of the rows, once the columns are scaled by `columns`."""
        return self(columns)

    def as_sparse(self, x: Array) -> Sparse:
        """The matrix on arrays like `x`, for a map that mixes."""
        raise NotImplementedError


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
        if not isinstance(self.A, Sparse):
            return jnp.linalg.norm(self.A * columns.ravel(), axis=-1)
        return jnp.sqrt(self.A.squared() @ columns.ravel() ** 2)

    def as_sparse(self, x: Array) -> Sparse:
        if isinstance(self.A, Sparse):
            return self.A
        rows, columns = jnp.divmod(jnp.arange(self.A.size, dtype=jnp.int32), x.size)
        return Sparse(self.A.ravel(), rows, columns, (self.A.size // x.size, x.size))


class Sum(Map):
    axes: tuple[int, ...] = eqx.field(static=True)
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        return x.sum(self.axes)

    def row_norms(self, columns: Array) -> Array:
        return jnp.sqrt(self(columns**2))

    def as_sparse(self, x: Array) -> Sparse:
        shape = [1 if axis in self.axes else size for axis, size in enumerate(x.shape)]
        rows = jnp.broadcast_to(_positions(shape), x.shape).ravel()
        return Sparse(jnp.ones(x.size, x.dtype), rows, _positions([x.size]), (math.prod(shape), x.size))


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

    def as_sparse(self, x: Array) -> Sparse:
        before, after = map(jnp.ravel, self._neighbours(_positions(x.shape)))
        data, rows = (
            jnp.repeat(jnp.array([-1, 1], x.dtype), before.size),
            jnp.tile(_positions([before.size]), 2),
        )
        return Sparse(data, rows, jnp.append(before, after), (before.size, x.size))


def _positions(shape: Sequence[int]) -> Array:
    return jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)


class Function(Map):
    """The user's linear function. Its rows are unknown, and count as equally long."""

    fn: Callable[[Array], Array]
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        return self.fn(x)

    def row_norms(self, columns: Array) -> Array:
        return jnp.ones_like(self(columns))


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

    def as_sparse(self, x: Array) -> Sparse:
        A, k = self.stage.as_sparse(x[0]), _positions([len(x), 1])
        (m, n), data = A.shape, jnp.tile(A.data, len(x))
        rows = jnp.where((A.rows < m) & (A.columns < n), A.rows + m * k, m * len(x))
        return Sparse(data, rows.ravel(), (A.columns + n * k).ravel(), (m * len(x), x.size))


def unsliced(stage: Map) -> Map:
    return unsliced(stage.stage) if isinstance(stage, Sliced) else stage


Maps = tuple[Map, ...]


def apply(maps: Maps, x: Array) -> Array:
    """Apply `maps`, first to last."""
    for stage in maps:
        x = stage(x)
    return x


def row_norms(maps: Maps, x: Array) -> Array:
    """The lengths of the rows of `maps` on arrays like `x`: exact if only one of them mixes."""
    rows = jnp.ones_like(x)
    for stage in maps:
        rows = stage.row_norms(rows)
    return rows


def as_sparse(maps: Maps, x: Array) -> Sparse:
    """The matrix of `maps`. Raises NotImplementedError if more than scaling follows one that mixes."""
    values, columns, stages = jnp.ones_like(x), _positions(x.shape), iter(maps)
    for stage in stages:
        if stage.mixes:
            break
        values, columns = stage(values), columns if isinstance(stage, Scale) else stage(columns)
    else:
        return Sparse(values.ravel(), _positions([values.size]), columns.ravel(), (values.size, x.size))
    A, rest = stage.as_sparse(values), tuple(stages)
    if not all(isinstance(later, Scale | Reshape) for later in rest):
        raise NotImplementedError
    factors = apply(rest, jnp.ones_like(stage(values))).ravel().at[A.rows].get(mode="fill", fill_value=0)
    data = A.data * factors * values.ravel().at[A.columns].get(mode="fill", fill_value=0)
    columns = columns.ravel().at[A.columns].get(mode="fill", fill_value=x.size)
    return Sparse(data, A.rows, columns, (A.shape[0], x.size))


def transpose(fn: Callable[[Array], Array], shape: tuple[int, ...], y: Array) -> Array:
    """Apply the transpose of a linear function on arrays of `shape`."""
    return jax.vjp(fn, jnp.zeros(shape, y.dtype))[1](y)[0]


def densify(fn: Callable[[Array], Array], size: int, image: tuple[int, ...], dtype: Any) -> Array:
    """The matrix of a linear function on vectors, from products with the smaller identity."""
    rows = math.prod(image)
    if rows < size:
        return jax.vmap(lambda e: transpose(fn, (size,), e.reshape(image)))(jnp.eye(rows, dtype=dtype))
    return jax.vmap(fn)(jnp.eye(size, dtype=dtype)).reshape(size, rows).T
