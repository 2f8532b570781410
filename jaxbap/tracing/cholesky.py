"""Factorisations for a batch of matrices, and Cholesky's above all.

On a CPU, LAPACK gets them one by one. Given a batch it waits for XLA's threads, and two calls that do so at
once can deadlock.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap.tracing.lanes import Batch, as_batch

_TINY = 4  # up to this order, plain arithmetic on the whole batch beats any call
SMALL = 32  # up to this order, a call to LAPACK costs more than its arithmetic, so one must do


def one_by_one(fn: Callable[..., Any], *arrays: Array) -> Any:
    """`fn(*arrays)`, which `vmap` turns into a loop on a CPU."""

    def by_platform(batch: Batch) -> Any:
        def together() -> Any:
            return batch.map(lambda arrays: fn(*arrays))

        def in_turn() -> Any:  # and so again for each further `vmap`
            return batch.in_tiles(lambda arrays: one_by_one(fn, *arrays), 1)

        if not any(jax.tree.leaves(batch.batched)):
            return together()
        return in_turn() if batch.size == 1 else lax.platform_dependent(cpu=in_turn, default=together)

    return as_batch(by_platform, arrays)


def _cholesky(A: Array) -> Array:
    """Of the upper triangle, which is the lower one in LAPACK's order of storage, and so needs no copy."""
    return lax.linalg.cholesky(A.T, symmetrize_input=False)


def _written_out(A: Array) -> Array:
    """`inverse_cholesky` by Gram and Schmidt's method in the inner product of A, entry by entry."""
    n, W = len(A), []  # type: ignore[var-annotated]
    for i in range(n):
        shares = [sum(w[k] * A[k, i] for k in range(j + 1)) for j, w in enumerate(W)]
        scale = lax.rsqrt(A[i, i] - sum(share**2 for share in shares))
        W.append([-scale * sum(shares[j] * W[j][k] for j in range(k, i)) for k in range(i)] + [scale])
    return jnp.array([row + [0] * (n - len(row)) for row in W], A.dtype).reshape(n, n)


def inverse_cholesky(A: Array) -> Array:
    """The lower triangular W with W A Wᵀ = I. NaN unless A is positive definite."""
    if len(A) <= _TINY:
        return _written_out(A)
    return one_by_one(lambda A: solve_triangular(_cholesky(A), jnp.eye(len(A), dtype=A.dtype), lower=True), A)


class Triangle(NamedTuple):
    """The factor L of LLᵀ. A small one is kept as its inverse."""

    matrix: Array

    @classmethod
    def of(cls, A: Array) -> "Triangle":
        """Reads only the upper triangle of A."""
        return cls(inverse_cholesky(A) if len(A) <= SMALL else one_by_one(_cholesky, A))

    @classmethod
    def identity(cls, order: int, dtype: Any) -> "Triangle":
        return cls(jnp.eye(order, dtype=dtype))

    def product(self, A: Array, B: Array) -> Array:
        if not 0 < len(self.matrix) <= _TINY:
            return A @ B
        return sum(jnp.expand_dims(A[:, k], range(1, B.ndim)) * B[k] for k in range(len(B)))  # type: ignore[return-value]

    def solve(self, b: Array) -> Array:
        if len(b) <= SMALL:
            return self.product(self.matrix, b)
        return one_by_one(functools.partial(solve_triangular, lower=True), self.matrix, b)

    def solve_transposed(self, b: Array) -> Array:
        if len(b) <= SMALL:
            return self.product(self.matrix.T, b)
        return one_by_one(functools.partial(solve_triangular, lower=True, trans="T"), self.matrix, b)


def positive_solver(A: Array) -> Callable[[Array], Array]:
    """The function b ↦ A⁻¹b, for a positive definite A."""
    factor = Triangle.of(A)
    return lambda b: factor.solve_transposed(factor.solve(b))
