"""An orthonormal basis for the rows of a system of equalities."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.inputs import check_order
from jaxbap.numerics import eps, largest_eigenvalue, nonzero, precise
from jaxbap.tracing.cholesky import inverse_cholesky
from jaxbap.tracing.lanes import Lanes
from jaxbap.tracing.rare import where_needed, widened


class Whitening(NamedTuple):
    """Ax = b becomes (WA)x = Wb, whose rows are orthonormal or zero.

    Any W gives the same set, so it needs no derivative.
    """

    W: Array
    inverse: Array  # the pseudo-inverse of W
    span: Array  # orthonormal or zero columns that span the b that some x meets
    norm: Array  # ‖W‖: how much the solution magnifies rounding in A and b

    def mismatch(self, b: Array) -> Array:
        """The part of b that no x can meet."""
        return b - jnp.inner(b @ self.span, self.span)


def _by_svd(rounding: float, dtype: Any, A: Array) -> tuple[Array, Whitening]:
    """Rows count as dependent only if the rounding of each entry could have hidden that they are.

    So the rank is that of the matrix with columns of equal length, in which a small entry is no noise.
    """
    A = widened(A, dtype)
    levelled = jnp.linalg.svd(A / nonzero(jnp.linalg.norm(A, axis=0)), compute_uv=False)
    kept = levelled > (2 * rounding + (2 + sum(A.shape) ** 0.5) * eps(A)) * levelled[0]
    U, s, Vt = jnp.linalg.svd(A, full_matrices=False)
    s = jnp.maximum(s, eps(A) * s[0])
    reciprocal = kept / nonzero(s)
    return kept[:, None] * Vt, Whitening((U * reciprocal).T, U * s * kept, U * kept, reciprocal.max())


def whiten(A: Array, rounding: float) -> tuple[Array, Whitening]:
    """WA, and W, for two or more rows of length near 1, or 0, whose entries are known to `rounding`.

    By Cholesky's factorisation if that is accurate, and else by the slower SVD in float64.
    """
    known, (m, n) = lax.stop_gradient(A), A.shape
    check_order(min(m, n), "A", "Pass A as a sparse matrix.")
    if m > n:
        tall = jnp.zeros_like(known)
        quick, accurate = (tall[:n], Whitening(tall.T, tall, tall, tall[0, 0])), jnp.array(False)
    else:
        W = inverse_cholesky(gram := known @ known.T)
        norm = jnp.sqrt(largest_eigenvalue(lambda v: W @ v @ W, m, A.dtype, steps=4))
        quick = W @ known, Whitening(W, gram @ W.T, jnp.eye(m, dtype=A.dtype), norm)
        accurate = norm < eps(A) ** -0.11  # Cholesky loses eps·norm²
    rows, whitening = where_needed(
        ~accurate,
        quick,
        lambda _, dtype: (functools.partial(_by_svd, rounding, dtype), Lanes.of(8 * m * n, cpu=1)),
        known,
    )
    return _with_tangent(rows, whitening.W, A), whitening


@jax.custom_jvp
def _with_tangent(rows: Array, W: Array, A: Array) -> Array:
    """`rows`, which are WA to more digits than the product would give, with the derivative of that."""
    return rows


_with_tangent.defjvps(None, None, precise(lambda dA, _, rows, W, A: W @ dA))
