"""Cholesky's factorisation of a block tridiagonal matrix."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.tracing.cholesky import Triangle


def block_tridiagonal(rows: Array) -> tuple[Callable[[Array], Array], Callable[[Array], Array]]:
    """The functions r ↦ L⁻¹r and r ↦ L⁻ᵀr, where LLᵀ is the matrix. The first also takes columns.

    `rows[i]` is the block left of the diagonal, unless there is one row in all, beside the upper triangle of
    the block on it.
    """
    length, width, _ = rows.shape
    if length == 1:
        whole = Triangle.of(rows[0])
        return whole.solve, whole.solve_transposed

    def factor(above: Triangle, row: Array) -> tuple[Triangle, tuple[Triangle, Array]]:
        coupling = above.solve(row[:, :width].T).T
        own = Triangle.of(row[:, width:] - above.product(coupling, coupling.T))
        return own, (own, coupling)

    factors = lax.scan(factor, Triangle.identity(width, rows.dtype), rows)[1]

    def down(above: Array, row: Any) -> tuple[Array, Array]:
        (own, coupling), r = row
        solved = own.solve(r - own.product(coupling, above))
        return solved, solved

    def up(from_below: Array, row: Any) -> tuple[Array, Array]:
        (own, coupling), r = row
        solved = own.solve_transposed(r - from_below)
        return own.product(coupling.T, solved), solved

    def sweep(step: Any, r: Array) -> Array:
        parts = r.reshape(length, width, *r.shape[1:])
        return lax.scan(step, jnp.zeros_like(parts[0]), (factors, parts), reverse=step is up)[1].reshape(
            r.shape
        )

    return lambda r: sweep(down, r), lambda r: sweep(up, r)
