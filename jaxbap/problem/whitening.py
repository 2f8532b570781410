"""An orthonormal basis for the rows of a system of equalities."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap.inputs import check_order
from jaxbap.numerics import any_in_batch, eps, largest_eigenvalue, nonzero


class Whitening(NamedTuple):
    """Ax = b becomes (WA)x = Wb, whose rows are orthonormal or zero.

    Any W gives the same set, so it needs no derivative.
    """

    W: Array
    inverse: Array  # the pseudo-inverse of W
    norm: Array  # ‖W‖: how much the solution magnifies rounding in A and b

    def mismatch(self, b: Array) -> Array:
        """The part of b that no x can meet."""
        return b - jnp.inner(jnp.inner(b, self.W), self.inverse)


def whiten(A: Array) -> Whitening:
    """Whiten two or more rows of length 1 or 0: by Cholesky if that is accurate, else by the slower SVD."""
    A = lax.stop_gradient(A)
    m, n = A.shape
    check_order(min(m, n), "A", "Pass A as a sparse matrix.")

    def by_svd() -> Whitening:
        U, s, _ = jnp.linalg.svd(A, full_matrices=False)
        s = jnp.where(s > (4 + (m + n) ** 0.5) * eps(A) * s[0], s, 0)
        reciprocal = (s > 0) / nonzero(s)
        return Whitening((U * reciprocal).T, U * s, reciprocal.max())

    if m > n:
        return by_svd()
    factor = jnp.linalg.cholesky(A @ A.T)
    W = solve_triangular(factor, jnp.eye(m, dtype=A.dtype), lower=True)
    norm = jnp.sqrt(largest_eigenvalue(lambda v: W @ v @ W, m, A.dtype))
    accurate = norm < eps(A) ** -0.11  # Cholesky loses eps·norm²
    return lax.cond(any_in_batch(~accurate), by_svd, lambda: Whitening(W, factor, norm))
