"""Cholesky's factorisation, for one matrix or under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap._jax.lapack import one_by_one

_TINY = 4  # up to this order, plain arithmetic on the whole batch beats any call
SMALL = 32  # up to this order, a call to LAPACK costs more than its arithmetic, so one must do


@jax.jit
def _cholesky(A: Array) -> Array:
    """Of the upper triangle, which is the lower one in LAPACK's order of storage, and so needs no copy."""
    return lax.linalg.cholesky(A.T, symmetrize_input=False)


def _written_out(A: Array) -> Array:
    """`inverse_cholesky`, entry by entry."""
    n, L, W = len(A), [], []  # type: ignore[var-annotated]
    for i in range(n):
        L.append([])
        for j in range(i):
            L[i].append((A[j, i] - sum(L[i][k] * L[j][k] for k in range(j))) * W[j][j])
        scale = lax.rsqrt(A[i, i] - sum(entry**2 for entry in L[i]))
        W.append([-scale * sum(L[i][j] * W[j][k] for j in range(k, i)) for k in range(i)] + [scale])
    return jnp.array([row + [0] * (n - len(row)) for row in W], A.dtype).reshape(n, n)


def inverse_cholesky(A: Array) -> Array:
    """The lower triangular W with W A Wᵀ = I. NaN unless A is positive definite."""
    if len(A) <= _TINY:
        return _written_out(A)
    return one_by_one(lambda A: solve_triangular(_cholesky(A), jnp.eye(len(A), dtype=A.dtype), lower=True), A)


class Cholesky(NamedTuple):
    """The factor L of LLᵀ. A small one is kept as its inverse."""

    matrix: Array

    @classmethod
    def of(cls, A: Array) -> "Cholesky":
        """Reads only the upper triangle of A."""
        return cls(inverse_cholesky(A) if len(A) <= SMALL else one_by_one(_cholesky, A))

    @classmethod
    def identity(cls, order: int, dtype: Any) -> "Cholesky":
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


def cholesky_solver(A: Array) -> Callable[[Array], Array]:
    """The function b ↦ A⁻¹b, for a positive definite A."""
    factor = Cholesky.of(A)
    return lambda b: factor.solve_transposed(factor.solve(b))
