"""The dual active-set method of Goldfarb and Idnani, with fixed shapes.

It starts at the point, and adds one violated row after another, dropping those whose multipliers reach zero.
A soft row has a cap on its multiplier. Once that is reached the row is saturated: it keeps that multiplier,
and its bound changes sides, so that a multiplier for coming back inside takes from the cap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.lapack import one_by_one
from jaxbap.numerics import eps, nonzero, repeat
from jaxbap.qp.base import HalfspaceQP

_FARTHEST = 1e3  # times the problem's size: a nearly dependent row that needs a longer step counts as dependent


class Polytope(NamedTuple):
    """Minimise ‖x − point‖_H subject to lower ≤ Ax ≤ upper, for rows of length about 1, or 0."""

    A: Array
    lower: Array  # if these are longer than A, they begin with bounds on x itself
    upper: Array
    point: Array
    size: Any  # of the numbers that `lower` and `upper` come from
    H: Array | None = None
    basis: Array | None = None  # rows B with B H Bᵀ = I
    caps: Array | None = None  # the largest multiplier of each row
    guess: Array | None = None  # which rows are likely to be active. They go first, and count as no pivots.
    rounding: float = 0.0  # of the data, if that is coarser than the arithmetic
    feasibility: Any = (0.0, 0.0)  # atol and rtol, up to which a contradiction is overlooked

    @property
    def bounds(self) -> int:
        return len(self.lower) - len(self.A)

    def rows(self, index: Array) -> Array:
        """One row, or several."""
        unit = (index[..., None] == jnp.arange(len(self.point), dtype=jnp.int32)).astype(self.A.dtype)
        if not len(self.A):
            return unit
        return jnp.where(index[..., None] < self.bounds, unit, _at(self.A, jnp.maximum(index - self.bounds, 0)))


class Vertex(NamedTuple):
    x: Array
    multipliers: Array  # with H (point − x) = multipliers · A
    ray: Array  # zero, or if the rows contradict each other, multipliers that show it
    error: Array  # the length of the last correction to x; infinite unless the search has ended
    overlooked: Array  # the largest violation that was
    pivots: Array


class _Search(NamedTuple):
    """Each active row has a slot.

    The rows of J are orthonormal in H, and those at used slots span H⁻¹ times the active rows. For any row a,
    (J a) T are the coefficients of its part in that span. To add a row or drop one is to reflect J.
    """

    x: Array
    J: Array
    T: Array
    rows: Array  # by slot
    signs: Array  # +1 at the upper bound, −1 at the lower, 0 for a free slot
    multipliers: Array
    droppable: Array
    row: Array  # the violated row that is being added
    sign: Array  # its side, or 0 when the next is yet to be chosen
    multiplier: Array
    threshold: Array  # by row, the violation that counts as rounding; infinite while the row is active
    saturated: Any  # by row, the side on which it is, or 0
    overlooked: Array
    done: Array
    pivots: Array


def _at(table: Array, index: Array) -> Array:
    if index.ndim:
        return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return lax.dynamic_index_in_dim(table, index, keepdims=False, allow_negative_indices=False)


def _intervals(p: Polytope, saturated: Any) -> tuple[Array, Array]:
    if saturated is None:
        return p.lower, p.upper
    lower = jnp.where(saturated == 0, p.lower, jnp.where(saturated > 0, p.upper, -jnp.inf))
    return lower, jnp.where(saturated == 0, p.upper, jnp.where(saturated < 0, p.lower, jnp.inf))


def _most_violated(p: Polytope, s: _Search, priority: Array, lazily: bool) -> tuple[Array, Array]:
    """The row, and whether there is one. `lazily`, A is looked at only once the bounds on x hold."""
    lower, upper = _intervals(p, s.saturated)

    def among(values: Array) -> tuple[Array, Array]:
        part = slice(len(values))
        violation = jnp.maximum(values - upper[part], lower[part] - values)
        urgency = jnp.where(violation > s.threshold[part], violation * priority[part], 0)
        row = lax.argmax(urgency, 0, jnp.int32)
        return row, _at(urgency, row) > 0

    def among_all() -> tuple[Array, Array]:
        return among(jnp.concatenate([s.x[: p.bounds], p.A @ s.x]))

    if not lazily:
        row, found = among_all()
        return jnp.where(s.sign == 0, row, s.row), found | (s.sign != 0)
    row, found = among(s.x) if p.bounds else (s.row, False)
    row, found = jnp.where(s.sign == 0, row, s.row), found | (s.sign != 0)
    return lax.cond(found, lambda: (row, found), among_all)


def _pivot(p: Polytope, s: _Search, priority: Array, noise: Array, lazily: bool) -> _Search:
    """Does nothing once the search is done."""
    slots, numbers = (jnp.arange(len(a), dtype=jnp.int32) for a in (s.x, p.lower))
    row, found = _most_violated(p, s, priority, lazily)
    a, (lower, upper) = p.rows(row), (_at(bound, row) for bound in _intervals(p, s.saturated))
    value = a @ s.x
    sign = jnp.where(s.sign == 0, jnp.where(value > upper, 1, -1), s.sign).astype(a.dtype)
    gap = jnp.maximum(jnp.where(sign > 0, value - upper, lower - value), 0)

    # The new normal is r times the active ones, plus a part outside their span.
    coordinates = sign * (s.J @ a)
    r, outside = coordinates @ s.T, jnp.where(s.signs == 0, coordinates, 0)
    squares, spread = outside @ outside, 1 + jnp.sqrt(r @ r)
    tiny, extent = eps(a) ** 0.8 * spread, jnp.sqrt(s.x @ s.x)
    relative = jnp.sqrt(squares / nonzero(coordinates @ coordinates))
    nearly_dependent = relative <= jnp.maximum(tiny, 2 * p.rounding * spread)
    dependent = (relative <= tiny) | (nearly_dependent & (gap > _FARTHEST * p.size * jnp.sqrt(squares)))

    # The step ends where the row holds, where a multiplier reaches zero, or where one reaches its cap.
    full = jnp.where(dependent, jnp.inf, gap / squares)
    ratios = jnp.where(s.droppable & (r > tiny), jnp.maximum(s.multipliers, 0) / r, jnp.inf)
    own = jnp.inf if p.caps is None else _at(p.caps, row) - s.multiplier
    if p.caps is not None:
        ratios = jnp.where(r < -tiny, jnp.minimum(s.multipliers - _at(p.caps, s.rows), 0) / r, ratios)
    blocker = lax.argmin(ratios, 0, jnp.int32)
    partial = _at(ratios, blocker)
    t = jnp.minimum(jnp.minimum(full, partial), own)

    rounded = 16 * eps(a) * (p.size + extent) + 4 * p.rounding * (jnp.abs(a) @ jnp.abs(s.x))
    slight = (nearly_dependent & (gap <= rounded * spread)) | (jnp.isinf(t) & (gap <= p.feasibility[0] + p.feasibility[1] * extent))
    skip = found & ~s.done & (s.sign == 0) & slight
    done = s.done | ~found | (~(t < jnp.inf) & ~skip)
    moves = ~done & ~skip
    t, add = jnp.where(moves, t, 0), moves & (full <= t)
    drop = moves & ~add & (partial <= own)

    index = jnp.where(add, lax.argmin(jnp.abs(s.signs), 0, jnp.int32), blocker)
    slot, z = (slots == index) & (add | drop), outside @ s.J
    target = jnp.where(add, outside, lax.dynamic_index_in_dim(s.T, index, 1, False, allow_negative_indices=False))
    pole = jnp.sqrt(target @ target) * jnp.where(_at(target, index) < 0, 1, -1)
    v = target - pole * slot
    scaled = jnp.where(add | drop, 2 * v / (v @ v), 0)

    def dropped() -> tuple[Array, Array]:
        return target @ s.J, jnp.where(slot | slot[:, None], 0, s.T - scaled[:, None] * (v @ s.T))

    reflected, T = lax.cond(drop, dropped, lambda: (z, s.T))
    column = jnp.where(add, (slot - r) / pole, _at(T, index))
    T = lax.dynamic_update_index_in_dim(T, column, index, 0, allow_negative_indices=False)
    J = s.J - scaled[:, None] * (reflected - pole * _at(s.J, index))

    changed, saturated = jnp.where(drop, _at(s.rows, blocker), row), s.saturated
    if saturated is not None:
        side = jnp.where(drop, _at(s.signs, blocker) * (_at(r, blocker) < 0), sign * (moves & ~add))
        saturated += (numbers == changed) * side
    threshold = jnp.where(add, jnp.inf, jnp.where(skip, 2 * gap, noise))
    return _Search(
        s.x - jnp.where(dependent, 0, t) * z,
        J,
        T,
        jnp.where(slot, row, s.rows),
        jnp.where(slot, sign * add, s.signs),
        jnp.where(slot, (s.multiplier + t) * add, s.multipliers - t * r),
        jnp.where(slot, add & ((lower < upper) | (own < jnp.inf)), s.droppable),
        jnp.where(s.done, s.row, row),
        jnp.where(s.done, s.sign, sign * (drop | (done & found))),
        (s.multiplier + t) * drop,
        jnp.where((numbers == changed) & ~done, threshold, s.threshold),
        saturated,
        jnp.maximum(s.overlooked, gap * skip),
        done,
        s.pivots + (~done if p.guess is None else ~done & ~(add & _at(p.guess, row))),
    )


def solve_polytope(p: Polytope, most: Any, interval: int = 1, lazily: bool = False) -> Vertex:
    """In at most `most` pivots, with a test for the end after each `interval` of them."""
    (m,), (n,), dtype = p.lower.shape, p.point.shape, p.point.dtype
    noise, zero, none = 4 * eps(p.point) * p.size, jnp.zeros((), dtype), jnp.zeros((), jnp.int32)
    priority = jnp.where(p.lower == p.upper, 1e8, 1).astype(dtype)
    priority = priority if p.guess is None else jnp.where(p.guess, 1e4 * priority, priority)
    J, zeros = jnp.eye(n, dtype=dtype) if p.basis is None else p.basis, jnp.zeros(n, dtype)
    slots = jnp.zeros(n, jnp.int32), zeros, zeros, jnp.zeros(n, bool)
    saturated = None if p.caps is None else jnp.zeros(m, dtype)
    start = _Search(p.point, J, jnp.zeros_like(J), *slots, none, zero, zero, jnp.full(m, noise, dtype), saturated, zero, none > 0, none)
    most = jnp.minimum(most, 10 * (m + n))  # only rounding could make it cycle
    s = repeat(lambda s: ~s.done & (s.pivots <= most), lambda s: _pivot(p, s, priority, noise, lazily), start, interval)

    # One step of iterative refinement on the active rows, whose length also measures the error.
    N, (lower, upper) = s.signs[:, None] * p.rows(s.rows), _intervals(p, s.saturated)
    ends = jnp.where(s.signs > 0, _at(upper, s.rows), jnp.where(s.signs < 0, -_at(lower, s.rows), 0))
    push = 0 if p.caps is None else jnp.where(s.saturated == 0, 0, s.saturated * p.caps)
    gradient = (p.point - s.x if p.H is None else p.H @ (p.point - s.x)) - s.multipliers @ N
    if p.caps is not None:
        gradient -= push[p.bounds :] @ p.A + (push[:n] if p.bounds else 0)  # type: ignore[index]
    coordinates = s.J @ gradient
    correction = jnp.where(s.signs == 0, coordinates, s.T @ (ends - N @ s.x))
    refined = s.multipliers + (coordinates - correction) @ s.T
    multipliers = jnp.where(s.droppable, jnp.maximum(refined, 0), refined)
    error = jnp.sqrt(correction @ correction + (multipliers - refined) @ (multipliers - refined))

    def by_row(values: Array) -> Array:
        def write(k: Array, result: Array) -> Array:
            row = _at(s.rows, k)
            return lax.dynamic_update_index_in_dim(result, _at(result, row) + _at(values, k), row, 0, allow_negative_indices=False)

        return lax.fori_loop(0, n, write, jnp.zeros(m, dtype)) if lazily else values @ (s.rows[:, None] == jnp.arange(m))

    stuck = s.done & (s.sign != 0)
    r = (s.J @ (s.sign * p.rows(s.row))) @ s.T
    ray = s.signs * jnp.where(s.droppable, jnp.maximum(-r, 0), -r)
    found = by_row(jnp.where(stuck, ray, s.signs * multipliers))
    return Vertex(
        s.x + correction @ s.J,
        jnp.where(stuck, 0, found + push),
        jnp.where(stuck, found + s.sign * (jnp.arange(m) == s.row), 0),
        jnp.where(s.done & ~stuck, error, jnp.inf),
        s.overlooked,
        jnp.minimum(s.pivots, most),
    )


class ActiveSetQP(HalfspaceQP):
    """The exact QP: a dual active-set method, which adds or drops one halfspace at a time."""

    def _multipliers(self, N: Array, slack: Array, start: Array, noise: Array) -> Array:
        rows = N if len(N) >= N.shape[1] else one_by_one(lambda N: jnp.linalg.qr(N.T, "r"), N).T
        polytope = Polytope(rows, jnp.full_like(slack, -jnp.inf), slack, jnp.zeros_like(rows[0]), noise / eps(N))
        vertex = solve_polytope(polytope, 2**30)
        return jnp.where(vertex.ray.any(), start, vertex.multipliers)
