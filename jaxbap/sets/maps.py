"""Linear maps, from which sets of the form {x : Lx in S} are built."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxbap.inputs import as_floats, parameter


class Sparse(eqx.Module):
    """A sparse matrix as coordinates. Entries out of range, BCOO's padding, count as zero."""

    data: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = eqx.field(static=True)

    def __matmul__(self, x: Array) -> Array:
        products = self.data * x.at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(products, self.rows, self.shape[0])


def as_matrix(A: Any, name: str) -> Any:
    """A dense array, or a `Sparse` from any of SciPy's or JAX's sparse formats."""
    if hasattr(A, "to_bcoo"):
        A = A.to_bcoo()
    if not hasattr(A, "tocoo") and not hasattr(A, "n_sparse"):
        return parameter(A, name)
    if len(A.shape) != 2:
        raise ValueError(f"{name} must have 2 axes, but its shape is {A.shape}")
    if hasattr(A, "tocoo"):
        A = A.tocsr().tocoo(copy=True)
        return Sparse(as_floats(A.data, name), A.row, A.col, tuple(map(int, A.shape)))  # type: ignore[arg-type]
    if A.n_sparse != 2:
        A = A.update_layout(n_batch=0, n_dense=0)
    return Sparse(as_floats(A.data, name), A.indices[:, 0], A.indices[:, 1], A.shape)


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
        squared = eqx.tree_at(lambda A: A.data, self.A, self.A.data**2)
        return jnp.sqrt(squared @ columns.ravel() ** 2)


class Function(Map):
    """The user's linear function. Its rows are unknown, and count as equally long."""

    fn: Callable[[Array], Array]
    mixes: ClassVar[bool] = True

    def __call__(self, x: Array) -> Array:
        return self.fn(x)

    def row_norms(self, columns: Array) -> Array:
        return jnp.ones_like(self(columns))


Maps = tuple[Map, ...]


def apply(maps: Maps, x: Array) -> Array:
    """Apply `maps`, first to last."""
    for stage in maps:
        x = stage(x)
    return x


def transpose(fn: Callable[[Array], Array], shape: tuple[int, ...], y: Array) -> Array:
    """Apply the transpose of a linear function on arrays of `shape`."""
    return jax.vjp(fn, jnp.zeros(shape, y.dtype))[1](y)[0]


def densify(fn: Callable[[Array], Array], size: int, image: tuple[int, ...], dtype: Any) -> Array:
    """The matrix of a linear function on vectors, from products with the smaller identity."""
    rows = math.prod(image)
    if rows < size:
        return jax.vmap(lambda e: transpose(fn, (size,), e.reshape(image)))(jnp.eye(rows, dtype=dtype))
    return jax.vmap(fn)(jnp.eye(size, dtype=dtype)).reshape(size, rows).T
