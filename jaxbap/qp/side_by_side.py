"""Goldfarb and Idnani's method for many tiny polyhedra at once.

The batch is the last axis of every array, where vector units reach it. A pivot is one rank-one update of a
projector and a pseudo-inverse. That is four times as fast as the reflections of `active_set`, and less exact
on nearly dependent rows, so the caller must check the result.

A soft row has a cap on its multiplier. Once that is reached, the row keeps pushing with it, and turns round:
it now forbids x to come back inside, and a multiplier for that takes from the cap.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import eps, nonzero, precise, tree_map
from jaxbap.tracing.lanes import Batch, as_batch, repeat

_PIVOTS_A_VARIABLE = 8  # three times what hard problems take


class Rows(NamedTuple):
    """Project `point` onto lower ≤ Ax ≤ upper, for rows of length 1 or 0."""

    A: Array
    lower: Array
    upper: Array
    point: Array
    guess: Any  # None, or multipliers whose rows are likely to be active
    caps: Any = None  # None, or the largest multiplier of each row, which may be infinite


class _Basis(NamedTuple):
    """The active rows, one in each used slot."""

    P: Array  # the projector onto their null space
    T: Array  # their pseudo-inverse, with a column for each slot
    row: Array  # −1 in a free slot
    sign: Array  # +1 at the upper bound, −1 at the lower, 0 in a free slot


class _Search(NamedTuple):
    basis: _Basis
    x: Array
    multipliers: Array  # by slot
    row: Array  # that is being added
    pending: Array  # its multiplier so far
    done: Array
    pivots: Array
    turned: Any  # if there are caps, for each row the sign with which it has reached its own, or 0


def _times(v: Array, M: Array) -> Array:
    return (v[:, None] * M).sum(0)


def _numbers(like: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, like.shape, 0)


def _take(table: Array, index: Array, axis: int = 0) -> Array:
    return jnp.take_along_axis(table, index, axis, mode="promise_in_bounds")


def _best(key: Array, *others: Array) -> tuple[Array, ...]:
    """The largest key, its position, and the others there, in one kernel."""
    operands = key, _numbers(key), *others
    start = jnp.array(-jnp.inf, key.dtype), *(jnp.zeros((), a.dtype) for a in operands[1:])

    def larger(a: tuple[Array, ...], b: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(jnp.where(a[0] >= b[0], u, v) for u, v in zip(a, b, strict=True))

    return lax.reduce(operands, start, larger, (0,))


def _candidate(A: Array, basis: _Basis, row: Array, sign: Array) -> tuple[Array, Array, Array]:
    """A row is z plus r times the active rows. Returns z, r, and ‖z‖², which is 0 if it depends on them."""
    a = sign * _take(A, row[None, None])[0]
    z = _times(a, basis.P)
    squares = (z * z).sum(0)
    return z, _times(a, basis.T), jnp.where(squares > 16 * eps(z), squares, 0)


def _exchanged(
    basis: _Basis, add: Array, drop: Array, entering: tuple[Array, ...], leaving: Array
) -> tuple[_Basis, Array]:
    """The basis with the row `entering` (its number, sign, z and r) added, or the slot `leaving` freed."""
    row, sign, z, r = entering
    slot = (add | drop) & (_numbers(z) == jnp.where(add, _best(-jnp.abs(basis.sign))[1], leaving))
    u = jnp.where(add, z, _take(basis.T, leaving[None, None], 1)[:, 0])
    w = jnp.where(add | drop, u / (u * u).sum(0), 0)
    P = basis.P + jnp.where(add, -w, w)[:, None] * u
    T = jnp.where(slot & drop, 0, basis.T + w[:, None] * jnp.where(add, slot - r, -_times(u, basis.T)))
    return _Basis(
        P, T, jnp.where(slot, jnp.where(add, row, -1), basis.row), jnp.where(slot, sign * add, basis.sign)
    ), slot


def _push(rows: Rows, turned: Any) -> Any:
    return 0 if turned is None else jnp.where(turned == 0, 0, turned * rows.caps)


def _as_turned(rows: Rows, turned: Any) -> Rows:
    if turned is None:
        return rows
    lower = jnp.where(turned == 0, rows.lower, jnp.where(turned > 0, rows.upper, -jnp.inf))
    upper = jnp.where(turned == 0, rows.upper, jnp.where(turned < 0, rows.lower, jnp.inf))
    return rows._replace(lower=lower, upper=upper, point=rows.point - _times(_push(rows, turned), rows.A))


def _room(rows: Rows, s: _Search, multipliers: Array) -> Array:
    """How far each slot's multiplier is from its cap."""
    return _take(rows.caps, jnp.maximum(s.basis.row, 0)) - multipliers


def _on_face(rows: Rows, basis: _Basis, x: Array) -> tuple[Array, Array]:
    """The projection onto the active rows, as a correction to x, and its multipliers."""
    row = jnp.maximum(basis.row, 0)
    bound = jnp.where(
        basis.sign > 0, _take(rows.upper, row), jnp.where(basis.sign < 0, _take(rows.lower, row), 0)
    )
    N = (basis.sign[:, None] * _take(rows.A, row[:, None])).swapaxes(0, 1)
    x += _times(rows.point - x, basis.P)
    x -= _times(_times(x, N) - basis.sign * bound, basis.T.swapaxes(0, 1))
    multipliers = _times(rows.point - x, basis.T)
    return x, multipliers + _times(rows.point - x - _times(multipliers, N.swapaxes(0, 1)), basis.T)


def _guessed(rows: Rows, cold: _Search) -> _Search:
    """A start on the rows of the guess, less those whose multipliers come out below 0 or past their caps."""
    if rows.caps is not None:
        turned = jnp.sign(rows.guess) * (jnp.abs(rows.guess) >= (1 - eps(rows.A) ** 0.5) * rows.caps)
        rows = _as_turned(rows, turned)._replace(guess=rows.guess * (turned == 0))
        cold = cold._replace(turned=turned)
    no, slot = jnp.zeros_like(cold.done), jnp.zeros_like(cold.row)

    def add(carry: tuple[_Basis, Array]) -> tuple[_Basis, Array]:
        basis, guess = carry
        size, row, sign = _best(jnp.abs(guess), jnp.sign(guess))
        z, r, squares = _candidate(rows.A, basis, row, sign)
        basis = _exchanged(basis, (size > 0) & (squares > 0), no, (row, sign, z, r), slot)[0]
        return basis, jnp.where(_numbers(guess) == row, 0, guess)

    def drop(s: _Search) -> _Search:
        x, multipliers = _on_face(rows, s.basis, s.x)
        worst, leaving = _best(
            -multipliers if rows.caps is None else -jnp.minimum(multipliers, _room(rows, s, multipliers))
        )
        basis = _exchanged(s.basis, no, worst > 0, (slot, s.pending, x, x), leaving)[0]
        return s._replace(
            basis=basis, x=x, multipliers=multipliers, done=~(worst > 0), pivots=s.pivots + (worst > 0)
        )

    basis, _ = lax.while_loop(lambda carry: jnp.any(carry[1] != 0), add, (cold.basis, rows.guess))
    return lax.while_loop(lambda s: ~s.done.all(), drop, cold._replace(basis=basis))._replace(done=no)


def _project(rows: Rows, stride: int) -> tuple[Array, Array, Array]:
    A, _, _, point, guess, caps = rows
    columns, size = A.swapaxes(0, 1), jnp.sqrt((point * point).sum(0))

    def pivot(s: _Search) -> _Search:
        values, (_, lower, upper, *_) = _times(s.x, columns), _as_turned(rows, s.turned)
        violation, sides = (
            jnp.maximum(values - upper, lower - values),
            jnp.where(values > upper, 1, -1).astype(A.dtype),
        )
        _, row, gap, sign = _best(
            jnp.where((_numbers(values) == s.row) & (s.pending > 0), jnp.inf, violation), violation, sides
        )
        z, r, squares = _candidate(A, s.basis, row, sign)
        room = (
            s.multipliers if caps is None else jnp.where(r > 0, s.multipliers, _room(rows, s, s.multipliers))
        )
        moving = (r if caps is None else jnp.abs(r)) > eps(r) ** 0.8
        ratio, blocker, rate = _best(jnp.where(moving, -jnp.maximum(room, 0) / jnp.abs(r), -jnp.inf), r)
        full = jnp.where(squares > 0, gap / nonzero(squares), jnp.inf)
        own = jnp.inf if caps is None else _take(caps, row[None])[0] - s.pending
        t = jnp.minimum(jnp.minimum(full, -ratio), own)
        # The worst violation is rounding if it is tiny, or an active row's. An infinite step is a dead end.
        done = s.done | ~(gap > 2 * eps(gap) * size) | (s.basis.row == row).any(0) | jnp.isinf(t)
        t = jnp.where(done, 0, t)
        add = (full <= jnp.minimum(-ratio, own)) & ~done
        drop = (-ratio <= own) & ~add & ~done
        basis, slot = _exchanged(s.basis, add, drop, (row, sign, z, r), blocker)
        multipliers = jnp.where(slot, add * (s.pending + t), s.multipliers - t * r)
        turned = s.turned
        if caps is not None:
            filled, side = (
                jnp.where(drop, _take(a, blocker[None])[0], b)
                for a, b in ((s.basis.row, row), (s.basis.sign, sign))
            )
            turned += (_numbers(turned) == filled) * side * jnp.where(drop, rate < 0, ~add & ~done)
        x = s.x - t * z * (squares > 0)
        return _Search(basis, x, multipliers, row, (s.pending + t) * drop, done, s.pivots + ~s.done, turned)

    slots, zeros = _numbers(point), jnp.zeros_like(point)
    identity, none = (slots == slots[:, None]).astype(A.dtype), jnp.zeros_like(slots[0])
    basis, turned = _Basis(identity, 0 * identity, 0 * slots - 1, zeros), tree_map(jnp.zeros_like, caps)
    start = _Search(basis, point, zeros, none, zeros[0], none > 0, none, turned)
    start = start if guess is None else _guessed(rows, start)
    most = _PIVOTS_A_VARIABLE * (len(point) + (0 if caps is None else len(caps)))
    end = repeat(lambda s: jnp.any(~s.done & (s.pivots < most)), pivot, start, stride)
    x, multipliers = _on_face(_as_turned(rows, end.turned), end.basis, end.x)
    signed = end.basis.sign * jnp.maximum(multipliers, 0)
    by_row = jnp.where(end.basis.row[:, None] == _numbers(rows.lower), signed[:, None], 0).sum(0)
    return x, by_row + _push(rows, end.turned), end.pivots


def project_tiny(rows: Rows, stride: int) -> tuple[Array, Array, Array]:
    """x, multipliers λ with x = point − λA, and the pivots taken once the guess was factorised."""

    @precise
    def side_by_side(batch: Batch) -> tuple[Array, Array, Array]:
        last = tree_map(lambda a: jnp.moveaxis(a, 0, -1), batch.map(lambda rows: rows))
        return tree_map(lambda a: jnp.moveaxis(a, -1, 0), _project(last, stride))

    return as_batch(side_by_side, rows)
