"""The dual active-set method of Goldfarb and Idnani, with fixed shapes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import eps, length, nonzero, select
from jaxbap.qp.base import HalfspaceQP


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
    excused: Array  # by row, a violation that was found to be rounding
    done: Array
    pivots: Array


def project_polyhedron(A: Array, lower: Array, upper: Array, point: Array, noise: Array) -> tuple[Array, ...]:
    """Project onto lower ≤ Ax ≤ upper, for rows of length 1 or 0. `noise` is the rounding in the bounds.

    Returns x, multipliers λ with x = point − λA, and a ray: zero, or if the rows contradict each other,
    multipliers that show it.
    """
    m, n = A.shape
    if m < n:  # work in the span of the rows
        Q, R = jnp.linalg.qr(A.T)
        values, noise = A @ point, noise + eps(A) * length(point)
        x, *duals = project_polyhedron(R.T, lower - values, upper - values, jnp.zeros(m, A.dtype), noise)
        return point + Q @ x, *duals

    equality, slots = lower == upper, jnp.arange(n)

    def by_row(basis: _Basis, values: Array) -> Array:
        return jnp.zeros(m, A.dtype).at[basis.row].add(basis.sign * values)

    def excess(values: Array, row: Array, sign: Array) -> Array:
        return jnp.where(
            sign == 0, 0, jnp.where(sign > 0, values[row] - upper[row], lower[row] - values[row])
        )

    def pivot(s: _Search) -> _Search:
        basis, values = s.basis, A @ s.x
        used, blur = basis.sign != 0, noise + eps(A) * length(s.x)
        violation = jnp.maximum(values - upper, lower - values)
        open_rows = (violation > jnp.maximum(2 * blur, s.excused)) & (by_row(basis, basis.sign) == 0)
        first = open_rows & (equality | ~jnp.any(open_rows & equality))
        fresh = s.sign == 0
        row = jnp.where(fresh, jnp.argmax(jnp.where(first, violation, -1)), s.row)
        sign = jnp.where(fresh, jnp.where(values[row] > upper[row], 1, -1), s.sign)

        # The new normal is r·N plus a part outside the span of N.
        coordinates = sign * A[row] @ basis.J
        r, outside = basis.T @ coordinates, jnp.where(used, 0, coordinates)
        drift = excess(values, basis.row, basis.sign)
        gap, spread = excess(values, row, sign) - r @ drift, 1 + length(r)
        dependent = length(outside) <= eps(A) ** 0.8 * spread
        full = jnp.where(dependent, jnp.inf, jnp.maximum(gap, 0) / nonzero(outside @ outside))
        blocking = used & ~equality[basis.row] & (r > eps(A) ** 0.8 * spread)
        ratios = jnp.where(blocking, jnp.maximum(basis.multiplier, 0) / nonzero(r), jnp.inf)
        t, add = jnp.minimum(full, ratios.min()), full <= ratios.min()

        slot = slots == jnp.where(add, jnp.argmax(jnp.abs(outside)), jnp.argmin(ratios))
        target = jnp.where(add, outside, slot @ basis.T)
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
            s.excused,
            s.done,
            s.pivots,
        )

        optimal = fresh & ~open_rows.any()
        rounding = fresh & dependent & (gap <= 16 * blur * spread)
        stuck = jnp.isinf(t) & ~rounding & ~optimal
        stayed = s._replace(
            row=row,
            sign=sign * stuck,
            excused=s.excused.at[row].max(rounding * 2 * jnp.abs(violation[row])),
            done=optimal | stuck,
        )
        return select(optimal | rounding | stuck, stayed, moved)._replace(pivots=s.pivots + 1)

    zero, none, empty = jnp.zeros((), A.dtype), jnp.zeros((), int), jnp.zeros(n, int)
    basis = _Basis(jnp.eye(n, dtype=A.dtype), jnp.zeros((n, n), A.dtype), empty, empty, jnp.zeros_like(point))
    start = _Search(point, basis, none, none, zero, jnp.zeros(m, A.dtype), jnp.array(False), none)
    s = lax.while_loop(lambda s: ~s.done & (s.pivots < 10 * (m + n)), pivot, start)

    def fit(vector: Array, duals: Array) -> Array:
        """Refine `duals` on the active rows towards duals·A = vector, and keep their signs right."""
        for _ in range(2):
            duals += by_row(s.basis, s.basis.T @ ((vector - duals @ A) @ s.basis.J))
        return jnp.where(equality | (duals * by_row(s.basis, 1) >= 0), duals, 0)

    pending = jnp.zeros(m, A.dtype).at[s.row].set(s.sign.astype(A.dtype))
    duals = by_row(s.basis, s.basis.multiplier) + s.multiplier * pending
    return s.x, fit(point - s.x, duals), fit(jnp.zeros_like(point), pending)


class ActiveSetQP(HalfspaceQP):
    """The exact QP: a dual active-set method, which adds or drops one halfspace at a time."""

    def _multipliers(self, N: Array, slack: Array, start: Array, noise: Array) -> Array:
        origin = jnp.zeros(N.shape[1], N.dtype)
        _, multipliers, ray = project_polyhedron(N, jnp.full_like(slack, -jnp.inf), slack, origin, noise)
        return jnp.where(ray.any(), start, multipliers)
