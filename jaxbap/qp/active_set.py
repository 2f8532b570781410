"""The dual active-set method of Goldfarb and Idnani, with fixed shapes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import eps, length, nonzero, select
from jaxbap.qp.base import HalfspaceQP
from jaxbap.tracing.cholesky import one_by_one


class _Basis(NamedTuple):
    """The active rows, one in each used slot.

    J is orthogonal, and its columns at the used slots span the active normals N. T Jᵀ is the pseudo-inverse
    of Nᵀ. Adding a row and dropping one are then the same operation: one reflection of the columns.
    """

    J: Array
    T: Array
    row: Array
    sign: Array  # +1 at the upper bound, −1 at the lower, 0 for a free slot
    multiplier: Array


class _Search(NamedTuple):
    x: Array
    basis: _Basis
    row: Array  # the violated row that is being added
    sign: Array  # its side, or 0 when the next is yet to be chosen
    multiplier: Array
    excused: Array  # by row, a violation that was found to be rounding; infinite while the row is active
    done: Array
    pivots: Array


def project_polyhedron(
    A: Array, lower: Array, upper: Array, point: Array, noise: Array, rounding: float = 0.0
) -> tuple[Array, ...]:
    """Project onto lower ≤ Ax ≤ upper, for rows of length 1 or 0. `noise` is the rounding in the bounds.

    Returns x, multipliers λ with x = point − λA, and a ray: zero, or if the rows contradict each other,
    multipliers that show it.
    """
    m, n = A.shape
    if m < n:  # work in the span of the rows
        Q, R = one_by_one(jnp.linalg.qr, A.T)
        values, noise = A @ point, noise + eps(A) * length(point)
        x, *duals = project_polyhedron(
            R.T, lower - values, upper - values, jnp.zeros(m, A.dtype), noise, rounding
        )
        return point + Q @ x, *duals

    equality, rows, slots = lower == upper, jnp.arange(m), jnp.arange(n)

    def excess(values: Array, row: Array, sign: Array) -> Array:
        return jnp.where(
            sign == 0, 0, jnp.where(sign > 0, values[row] - upper[row], lower[row] - values[row])
        )

    def pivot(s: _Search) -> _Search:
        basis, values = s.basis, A @ s.x
        used, blur = basis.sign != 0, noise + eps(A) * length(s.x)
        violation = jnp.maximum(values - upper, lower - values)
        urgency = jnp.where(violation > jnp.maximum(2 * blur, s.excused), violation, 0)
        worst = jnp.argmax(jnp.where(equality, urgency / eps(A), urgency))  # equalities go first
        fresh = s.sign == 0
        row = jnp.where(fresh, worst, s.row)
        sign = jnp.where(fresh, jnp.where(values[row] > upper[row], 1, -1), s.sign)

        # The new normal is r·N plus a part outside the span of N.
        coordinates = sign * A[row] @ basis.J
        r, outside = basis.T @ coordinates, jnp.where(used, 0, coordinates)
        drift = excess(values, basis.row, basis.sign)
        gap, spread = excess(values, row, sign) - r @ drift, 1 + length(r)
        dependent = length(outside) <= max(eps(A) ** 0.8, 2 * rounding) * spread
        full = jnp.where(dependent, jnp.inf, jnp.maximum(gap, 0) / nonzero(outside @ outside))
        blocking = used & ~equality[basis.row] & (r > eps(A) ** 0.8 * spread)
        ratios = jnp.where(blocking, jnp.maximum(basis.multiplier, 0) / nonzero(r), jnp.inf)
        blocker = jnp.argmin(ratios)
        t, add = jnp.minimum(full, ratios[blocker]), full <= ratios[blocker]

        slot = slots == jnp.where(add, jnp.argmax(jnp.abs(outside)), blocker)
        target = jnp.where(add, outside, basis.T[blocker])
        pole = -jnp.copysign(length(target), slot @ target)
        v = target - pole * slot
        J, T = (M - jnp.outer(M @ v, 2 * v / nonzero(v @ v)) for M in (basis.J, basis.T))
        column = jnp.where(add, (slot - r) / nonzero(pole), 0)
        T = jnp.where(slot, column[:, None], jnp.where(slot[:, None], 0, T))
        entry = (row, sign * add, (s.multiplier + t) * add)
        moved = _Search(
            s.x - basis.J @ (drift @ basis.T + t * jnp.where(dependent, 0, outside)),
            _Basis(J, T, *select(slot, entry, (basis.row, basis.sign, basis.multiplier - t * r))),
            row,
            sign * ~add,
            (s.multiplier + t) * ~add,
            jnp.where(rows == jnp.where(add, row, basis.row[blocker]), jnp.where(add, jnp.inf, 0), s.excused),
            s.done,
            s.pivots,
        )

        optimal = fresh & ~(urgency[worst] > 0)
        noisy = (
            fresh
            & dependent
            & (gap <= (16 * blur + 4 * rounding * (length(s.x) + jnp.abs(values[row]))) * spread)
        )
        stuck = jnp.isinf(t) & ~noisy & ~optimal
        stayed = s._replace(
            row=row,
            sign=sign * stuck,
            excused=jnp.where(noisy & ~optimal & (rows == row), 2 * violation, s.excused),
            done=optimal | stuck,
        )
        return select(optimal | noisy | stuck, stayed, moved)._replace(pivots=s.pivots + 1)

    zero, none, empty = jnp.zeros((), A.dtype), jnp.zeros((), int), jnp.zeros(n, int)
    basis = _Basis(jnp.eye(n, dtype=A.dtype), jnp.zeros((n, n), A.dtype), empty, empty, jnp.zeros_like(point))
    start = _Search(point, basis, none, none, zero, jnp.zeros(m, A.dtype), jnp.array(False), none)
    s = lax.while_loop(lambda s: ~s.done & (s.pivots < 10 * (m + n)), pivot, start)

    # Fit multipliers on the active rows to point − x, and to the row that could not be added.
    N = s.basis.sign[:, None] * A[s.basis.row]
    pending = jnp.where(rows == s.row, s.sign, 0).astype(A.dtype)
    targets = jnp.stack([point - s.x, jnp.zeros_like(point)]) - jnp.outer(
        jnp.array([0, 1], A.dtype), pending @ A
    )

    def refine(_: int, fit: Array) -> Array:
        return fit + jnp.inner((targets - fit @ N) @ s.basis.J, s.basis.T)

    fit = lax.fori_loop(0, 3, refine, jnp.zeros_like(targets))
    fit = s.basis.sign * jnp.where(equality[s.basis.row], fit, jnp.maximum(fit, 0))
    multipliers, ray = jnp.zeros((2, m), A.dtype).at[:, s.basis.row].add(fit)
    return s.x, multipliers, ray + pending


class ActiveSetQP(HalfspaceQP):
    """The exact QP: a dual active-set method, which adds or drops one halfspace at a time."""

    def _multipliers(self, N: Array, slack: Array, start: Array, noise: Array) -> Array:
        origin = jnp.zeros(N.shape[1], N.dtype)
        _, multipliers, ray = project_polyhedron(N, jnp.full_like(slack, -jnp.inf), slack, origin, noise)
        return jnp.where(ray.any(), start, multipliers)
