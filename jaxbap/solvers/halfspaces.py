"""The supporting halfspaces that projections give, and the two ways in which the paper uses them."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import eps, length
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem
from jaxbap.qp.base import HalfspaceQP
from jaxbap.qp.box import BoxQP
from jaxbap.solvers.base import Solver


def as_qp(qp: Any, owner: Solver) -> HalfspaceQP:
    if qp is not None and not isinstance(qp, HalfspaceQP):
        raise TypeError(f"{type(owner).__name__}: qp must be BoxQP() or ActiveSetQP(), not {qp!r}")
    return BoxQP() if qp is None else qp


def supporting(normals: Array, offsets: Array, x: Array) -> tuple[Array, Array]:
    """The halfspaces ⟨yᵢ, ·⟩ ≤ δ*(yᵢ, Cᵢ). A yᵢ that is zero, or whose direction is rounding, gives none."""
    real = jnp.linalg.norm(normals, axis=1) > eps(x) ** 0.75 * length(x)
    return normals * real[:, None], offsets * real


def shqp_step(
    qp: HalfspaceQP,
    problem: ScaledProblem,
    x: Array,
    y: Duals,
    c: Array,
    size: int | None = None,
    rounds: int = 1,
) -> tuple[Array, Duals, Array]:
    """Algorithm 4.8: minimise the dual over the lengths of the yᵢ for i in J. c holds their δ*(yᵢ, Hᵢ).

    J is the `size` longest yᵢ, and in each further round the next longest.
    """
    N, offsets = supporting(problem.normals(problem.hard(y)), c, x)
    lengths = jnp.linalg.norm(N, axis=1)
    size = problem.m if size is None else min(size, problem.m)
    order = jnp.arange(size) if size == problem.m else jnp.argsort(-lengths)

    def one_round(k: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, factors = carry
        J = order[(k * size + jnp.arange(size)) % jnp.maximum(jnp.sum(lengths > 0), size)]
        z = x + factors[J] @ N[J]  # d − Σ yᵢ over i outside J
        mu = jnp.where(lengths[J] > 0, qp.solve(N[J], offsets[J], z, factors[J]), 1)
        return z - mu @ N[J], factors.at[J].set(mu)

    x, factors = lax.fori_loop(0, rounds, one_round, (x, jnp.ones_like(c)))
    return x, problem.scale(factors, y), factors * c


def extra_set(
    qp: HalfspaceQP, x: Array, H: tuple[Array, Array], N: Array, c: Array, weight: Any = 1
) -> tuple[Array, tuple[Array, Array], Array]:
    """Lines 8 to 12 of Algorithm 3.1, for the set that is H and the halfspaces N·x ≤ c.

    H's normal is the set's own correction, times `weight` in a product space. Returns x, the new H, and the
    multipliers that build it from the old H (first) and the others. So built, it contains the intersection
    even if the QP is inexact.
    """
    N, c = jnp.concatenate([H[0][None], N]), jnp.append(H[1], c)
    z = x + H[0] / weight
    mu = weight * qp.solve(N, c, z, jnp.zeros_like(c).at[0].set(1 / weight))
    return z - mu @ N / weight, (mu @ N, mu @ c), mu
