"""The KKT system by one dense factorisation, of the rows or of the variables, whichever are fewer.

For rows A, a positive definite H and a compliance e for each row, the system is

    H dx + Aᵀ dy = rx,      A dx − e dy = ry.

A row that must hold has a tiny compliance, and one that is inactive has `INACTIVE`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.platforms import either
from jaxbap.linalg.cholesky import cholesky_solver

INACTIVE = 1e18  # as good as infinite, yet its square is finite in float32
Solve = Callable[[Array, Array], tuple[Array, Array]]  # (rx, ry) ↦ (dx, dy)
MOST_ORDER, MOST_ENTRIES = 4096, 2**25  # of the factor, and of A
_SLAB = 512  # columns


def fits(rows: int, n: int) -> bool:
    return min(rows, n) <= MOST_ORDER and rows * n <= MOST_ENTRIES


def added(A: Array, B: Array) -> Array:
    """The sum of two matrices, each of which may be a diagonal."""
    return A + B if A.ndim == B.ndim else jnp.add(*(jnp.diag(M) if M.ndim == 1 else M for M in (A, B)))


def gram(A: Array) -> Array:
    """AAᵀ. A CPU takes long rows in slabs that fit its cache, which is several times as fast."""
    count = A.shape[1] // _SLAB

    def add_slab(k: Array, total: Array) -> Array:
        slab = lax.dynamic_slice_in_dim(A, k * _SLAB, _SLAB, 1)
        return total + jnp.inner(slab, slab)

    def in_slabs() -> Array:
        rest = A[:, count * _SLAB :]
        return lax.fori_loop(0, count, add_slab, jnp.inner(rest, rest))

    return either(in_slabs, lambda: jnp.inner(A, A)) if count > 16 else jnp.inner(A, A)


def factor(A: Array, H: Array, e: Array, indefinite: bool = False, product: Array | None = None) -> Solve:
    """H is a matrix, or its diagonal. `product` is Aᵀe⁻¹A, if the caller has a quicker way to it.

    If some e are negative, H + Aᵀe⁻¹A must still be positive definite.
    """
    if H.ndim == 1 and len(A) <= len(H) and not indefinite:
        scaled = A / jnp.sqrt(H)
        by_rows = cholesky_solver(jnp.inner(scaled, scaled) + jnp.diag(e))

        def solve(rx: Array, ry: Array) -> tuple[Array, Array]:
            dy = by_rows(A @ (rx / H) - ry)
            return (rx - dy @ A) / H, dy

        return solve
    by_variables = cholesky_solver(added(H, A.T @ (A / e[:, None]) if product is None else product))
    return lambda rx, ry: (dx := by_variables(rx + ry / e @ A), (A @ dx - ry) / e)
