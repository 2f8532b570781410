"""A positive definite block tridiagonal system by cyclic reduction, in logarithmically many steps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.cholesky import cholesky_solver, inverse_cholesky


def block_tridiagonal(rows: Array) -> Callable[[Array], Array]:
    """A solver, which also takes columns.

    `rows[i]` is the block left of the diagonal, unless there is one row in all, beside the upper triangle of
    the block on it.
    """
    length, width, _ = rows.shape
    if length == 1:
        return cholesky_solver(rows[0])
    solve = _reduced(rows[..., :width], rows[..., width:])
    return lambda r: solve(r.reshape(length, width, -1)).reshape(r.shape)


def _reduced(left: Array, diagonal: Array) -> Callable[[Array], Array]:
    """Eliminate the blocks at even places, which leaves a system of the same kind for the others."""
    W = jax.vmap(inverse_cholesky)(diagonal[::2])
    even, odd = len(W), len(diagonal) // 2
    if not odd:
        return lambda r: W.mT @ (W @ r)

    def fitted(blocks: Array, before: int, size: int) -> Array:
        return jnp.pad(blocks, [(before, size - before - len(blocks)), (0, 0), (0, 0)])

    # Each odd block's coupling to the even one above it, and to that below.
    above, below = left[1::2] @ W[:odd].mT, fitted(left[2::2].mT @ W[1:].mT, 0, odd)
    solve_odd = _reduced(
        -above @ fitted(below[:-1], 1, odd).mT, diagonal[1::2] - above @ above.mT - below @ below.mT
    )

    def solve(r: Array) -> Array:
        half = W @ r[::2]
        x = solve_odd(r[1::2] - above @ half[:odd] - below @ fitted(half[1:], 0, odd))
        others = W.mT @ (half - fitted(above.mT @ x, 0, even) - fitted((below.mT @ x)[: even - 1], 1, even))
        return jnp.stack([others, fitted(x, 0, even)], 1).reshape(-1, *r.shape[1:])[: len(r)]

    return solve
