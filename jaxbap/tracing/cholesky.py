"""Cholesky's factorisation for a batch of small matrices.

On a CPU, LAPACK gets them one by one. Given a batch it waits for XLA's threads, and two calls that do so at
once can deadlock.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap.numerics import tree_map
from jaxbap.tracing.lanes import Batch, as_batch

_BY_INVERSE = 32  # up to this order, a call to LAPACK costs more than its arithmetic, so one must do


def one_by_one(fn: Callable[..., Any], *arrays: Array) -> Any:
    """`fn(*arrays)`, which `vmap` turns into a loop on a CPU."""

    def together(batch: Batch) -> Any:
        return batch.map(lambda arrays: fn(*arrays))

    def in_turn(batch: Batch) -> Any:
        results = lax.map(lambda point: together(batch.take(point)), jnp.arange(batch.size)[:, None])
        return tree_map(lambda a: a[:, 0], results)

    def by_platform(batch: Batch) -> Any:
        if batch.size == 1:
            return together(batch)
        return lax.platform_dependent(cpu=lambda: in_turn(batch), default=lambda: together(batch))

    return as_batch(by_platform, arrays)


def _cholesky(A: Array) -> Array:
    return lax.linalg.cholesky(A, symmetrize_input=False)


def inverse_cholesky(A: Array) -> Array:
    """The lower triangular W with W A Wᵀ = I. NaN unless A is positive definite."""
    return one_by_one(lambda A: solve_triangular(_cholesky(A), jnp.eye(len(A), dtype=A.dtype), lower=True), A)


class Triangle(NamedTuple):
    """The factor L of LLᵀ. A small one is kept as its inverse."""

    matrix: Array

    @classmethod
    def of(cls, A: Array) -> "Triangle":
        """Reads only the lower triangle of A."""
        return cls(inverse_cholesky(A) if len(A) <= _BY_INVERSE else one_by_one(_cholesky, A))

    @classmethod
    def identity(cls, order: int, dtype: Any) -> "Triangle":
        return cls(jnp.eye(order, dtype=dtype))

    def product(self, A: Array, B: Array) -> Array:
        return A @ B

    def solve(self, b: Array) -> Array:
        if len(b) <= _BY_INVERSE:
            return self.product(self.matrix, b)
        return one_by_one(functools.partial(solve_triangular, lower=True), self.matrix, b)

    def solve_transposed(self, b: Array) -> Array:
        if len(b) <= _BY_INVERSE:
            return self.product(self.matrix.T, b)
        return one_by_one(functools.partial(solve_triangular, lower=True, trans="T"), self.matrix, b)


def positive_solver(A: Array) -> Callable[[Array], Array]:
    """The function b ↦ A⁻¹b, for a positive definite A."""
    factor = Triangle.of(A)
    return lambda b: factor.solve_transposed(factor.solve(b))
