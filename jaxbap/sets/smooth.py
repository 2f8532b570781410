"""Smooth convex inequalities f(v) ≤ 0: their derivatives, a safe Newton step, and the projection."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap.numerics import any_true, constant, dot, eps, length, nonzero, norm, precise, select
from jaxbap.sets.base import BuiltIn, Nature
from jaxbap.tracing.cholesky import Triangle, positive_solver
from jaxbap.tracing.functions import Traced
from jaxbap.tracing.platforms import either

_MOST_STEPS = 200  # a start on which exp is huge gains one unit of its argument a step
_MOST_TRIALS = 60  # of a search along a step


class Inequalities(BuiltIn):
    """fn(x, *params) ≤ 0, for a traced `fn` with a flat result."""

    fn: Traced
    params: tuple[Any, ...]
    start: Array | None
    separable: ClassVar[bool] = False

    @property
    def _nature(self) -> Nature:  # type: ignore[override]
        return Nature.FOREIGN if self.fn.factorises else Nature.PLAIN

    def _project(self, x: Array, hint: Array | None = None) -> Array:
        return _projected(Smooth(self, 1.0, 1.0, x.shape), x.ravel())[0].reshape(x.shape)

    def _near(self, x: Array) -> Array:
        """Where the tangents put the set, or the start."""
        f = Smooth(self, 1.0, 1.0, x.shape)
        v = x.ravel() if self.start is None else f.first(x.ravel())
        G = f.jacobian(v)
        moves = jnp.maximum(f(v), 0) / nonzero(jnp.sum(G**2, 1)) @ G
        return (v - jnp.where(jnp.isfinite(moves), moves, 0)).reshape(x.shape)


class SeparableInequalities(Inequalities):
    separable: ClassVar = True


def times(H: Array, v: Array) -> Array:
    """For a symmetric matrix, or its diagonal."""
    return H * v if H.ndim == 1 else v @ H


class Move(NamedTuple):
    v: Array
    unseen: Array  # an error that the step's length hides: curvature fell on the way, as it does off a wall


class Smooth(eqx.Module):
    """f(v) = fn(scale · v) / sizes, on flat vectors."""

    core: Inequalities
    scale: Any
    sizes: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, v: Array) -> Array:
        return self.core.fn(self.scale * v.reshape(self.shape), *self.core.params) / self.sizes

    def jacobian(self, v: Array) -> Array:
        return jax.jacrev(lambda v: self(v))(v)

    def normal(self, v: Array, multipliers: Array) -> Array:
        """The gradient of multipliers · f."""
        return jax.vjp(lambda v: self(v), v)[1](multipliers)[0]

    def curvature(self, v: Array, multipliers: Array, y: Array, most: float) -> Array:
        """The Hessian of multipliers · f, or if it is diagonal that diagonal, up to `most`.

        An entry gets `most` if it is at the domain's edge, and the dual y pushes it farther than f does.
        """

        def product(u: Array) -> Array:
            return jax.jvp(lambda v: self.normal(v, multipliers), (v,), (u,))[1]

        if not self.core.separable:
            return jnp.nan_to_num(jax.vmap(product)(jnp.eye(v.size, dtype=v.dtype)), posinf=most, neginf=0)
        H = product(jnp.ones_like(v))
        return jnp.where((jnp.abs(H) < most) & self._may_move(v, y - self.normal(v, multipliers)), H, most)

    def _may_move(self, v: Array, direction: Array) -> Any:
        """For each entry, whether the domain reaches beyond its rounding in that direction."""
        if self.core.start is None or not self.core.separable:
            return True
        beyond = v + 4 * eps(v) * length(v) * jnp.sign(direction)
        return jnp.isfinite(self.normal(beyond, jnp.ones(self.core.fn.result.size, v.dtype)))

    def first(self, target: Array) -> Array:
        """A point of the domain: the start; or else the origin or `target`, whichever is lower."""
        if self.core.start is not None:
            return (jnp.broadcast_to(self.core.start, self.shape) / self.scale).ravel()

        def height(v: Array) -> Array:
            values = self(v)
            return jnp.where(
                jnp.isfinite(values.sum() + self.normal(v, jnp.ones_like(values)).sum()),
                values.max(),
                jnp.inf,
            )

        origin, own = jax.vmap(height)(jnp.stack([0 * target, target]))
        return jnp.where(origin < own, 0, target)

    def held_back(self, v: Array, move: Array, multipliers: Array) -> Array:
        """`move`, with each entry whose gradient would not be finite stopped just short of that.

        Shortening the whole move would let one entry near the domain's edge stop all the others.
        """
        least = eps(v) ** (1 if self.core.separable else 2) * length(v)

        def inside(share: Array) -> Array:
            return jnp.isfinite(self.normal(v + share * move, multipliers))

        def bisect(search: _Bracket) -> _Bracket:
            good = inside(search.trial)
            low, high = jnp.where(good, search.trial, search.low), jnp.where(good, search.high, search.trial)
            wide = (16 * (high - low) > high) & (high * jnp.abs(move) > least)
            trial = jnp.where(wide, jnp.where(low > 0, (low + high) / 2, high / 8), low)
            return _Bracket(low, high, trial, any_true(wide), search.trials + 1)

        def in_turn() -> Array:
            ones = jnp.ones_like(v)
            start = _Bracket(0 * ones, ones, ones, jnp.array(True), jnp.int32(0))
            return lax.while_loop(lambda s: s.going & (s.trials < _MOST_TRIALS), bisect, start).low

        def at_once() -> Array:
            low, ratio = jnp.full_like(v, eps(v) ** 2), eps(v) ** -2
            for _ in range(3):  # geometric grids, each within a step of the one before
                shares = jnp.minimum(low * np.geomspace(1, 1.001 * ratio, 12, dtype=v.dtype)[:, None], 1)
                low, ratio = jnp.where(jax.vmap(inside)(shares), shares, 0).max(0), ratio ** (1 / 11)
            return low

        low = either(in_turn, at_once)
        return jnp.where(low < 1, 0.99 * low, 1) * move

    def follow(self, v: Array, step: Array, multipliers: Array, H: Array) -> Move:
        """Take a Newton step with the curvature H, as far as the domain allows and the model holds."""
        move = step if self.core.start is None else self.held_back(v, step, multipliers)
        before = self.normal(v, multipliers)
        # The slope along the step may end at half of what it was, with the other sign.
        allowed = jnp.abs(dot(move, step / 2 + 1.5 * times(H, step)))
        allowed += 16 * eps(v) * dot(jnp.abs(before), jnp.abs(move))

        def tried(t: Array) -> _Backtrack:
            value, after = jax.value_and_grad(lambda v: dot(multipliers, self(v)))(v + t * move)
            return _Backtrack(
                t, after - before, jnp.isfinite(value + after.sum()) & (dot(after - before, move) <= allowed)
            )

        def in_turn() -> _Backtrack:
            start = _Backtrack(jnp.full((), 2, v.dtype), before, jnp.array(False))
            return lax.while_loop(
                lambda s: ~s.sound & (s.t > 2.0**-_MOST_TRIALS), lambda s: tried(s.t / 2), start
            )

        def at_once() -> _Backtrack:
            trials = jax.vmap(tried)(jnp.exp2(-jnp.array([0, 1, 2, 4, 7, 11, 16, 24], v.dtype)))
            return jax.tree.map(lambda a: a[jnp.argmax(trials.sound)], trials)

        t, change, sound = either(in_turn, at_once)
        new = jnp.where(sound, v + t * move, v)
        miss = (times(H, new - v) - change) * jnp.sign(move) - 4 * eps(v) * times(jnp.abs(H), jnp.abs(v))
        return Move(new, length(jnp.where(sound & (miss > 0) & self._may_move(v, step), miss, 0)))


class _Bracket(NamedTuple):
    low: Array
    high: Array
    trial: Array
    going: Array
    trials: Array


class _Backtrack(NamedTuple):
    t: Array
    change: Array
    sound: Array


def is_convex(H: Array) -> Array:
    """Whether a curvature that adds to the identity is semidefinite, to half the digits."""
    if H.ndim == 1:
        return ~any_true(-(eps(H) ** 0.5) > H)
    margin = eps(H) ** 0.5 * (1 + jnp.abs(jnp.diag(H)))
    return jnp.isfinite(Triangle.of(H + jnp.diag(margin)).matrix[-1, -1])


def _solver(H: Array, G: Array, softness: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """For (I + H) dv + Gᵀdλ = a and G dv − softness · dλ = b. Rows of G may depend on each other."""
    diagonal = 1 + (H if H.ndim == 1 else jnp.diag(H))
    softness += eps(G) ** 0.75 * jnp.sum(G**2 / diagonal, 1)
    M = jnp.diag(diagonal) if H.ndim == 1 else H + jnp.eye(len(H), dtype=H.dtype)
    if len(G) > len(H):
        by_variables = positive_solver(M + G.T @ (G / softness[:, None]))
        return lambda a, b: (dv := by_variables(a + b / softness @ G), (G @ dv - b) / softness)
    inverse = (lambda a: (a.T / diagonal).T) if H.ndim == 1 else positive_solver(M)
    by_rows = positive_solver(G @ (pulled := inverse(G.T)) + jnp.diag(softness))
    return lambda a, b: (inverse(a) - pulled @ (dl := by_rows(a @ pulled - b)), dl)


class _Path(NamedTuple):
    v: Array
    s: Array  # the slacks
    multipliers: Array
    centring: Array  # the share of s · λ that the next step aims for
    error: Array  # relative
    going: Array
    steps: Array


def _interior_point(f: Smooth, d: Array) -> _Path:
    """Follow the central path to the last digit. The error ends as NaN on meeting negative curvature."""
    rounding = eps(d)

    def step(path: _Path) -> _Path:
        v, s, lam, centring, *_ = path
        values, G, H = f(v), f.jacobian(v), f.curvature(v, lam, d - v, rounding**-2)
        size, slopes = nonzero(jnp.maximum(length(d), length(v))), nonzero(jnp.sqrt(jnp.sum(G**2, 1)))
        target = jnp.maximum(centring * jnp.mean(s * lam), (rounding * size) ** 2 / len(s))
        dv, dlam = _solver(H, G, s / lam)(d - v - lam @ G, -values - target / lam)
        ds = (target - s * dlam) / lam - s
        t = 1 / jnp.maximum(
            jnp.maximum(-ds / s, -dlam / lam).max() / (1 - jnp.minimum(centring / 2, 0.01)), 1
        )
        new, unseen = f.follow(v, t * dv, lam + t * jnp.maximum(dlam, 0), H)
        s, lam = s + t * ds, lam + t * dlam

        apart = jnp.maximum(jnp.minimum(s / slopes, lam * slopes), values / slopes).max()
        error = jnp.where(is_convex(H), (length(dv) + unseen + apart) / size, jnp.nan)
        # The gap waits for a step that was cut short, or is long beside it.
        gap = dot(s, lam)
        quickest = jnp.clip(jnp.sqrt(gap) / size, 1e-4, 0.05)
        centring = jnp.clip(jnp.maximum(1 - t, 0.01 * dot(dv, dv) / gap), quickest, 1)
        going = (error > 4 * rounding) & ((error > rounding**0.65) | (2 * error < path.error))
        return _Path(new, s, lam, centring, error, going, path.steps + 1)

    v, inside = f.first(d), jnp.all(f(d) <= 0) & jnp.isfinite(f(d).sum())
    values, slopes = f(v), norm(f.jacobian(v), 1)
    reach = nonzero(jnp.maximum(norm(d - v), jnp.max(values / nonzero(slopes))))
    s, zero = nonzero(jnp.maximum(-values, reach * slopes)), jnp.zeros((), d.dtype)
    start = _Path(v, s, reach**2 / s, zero + 0.1, zero + jnp.inf, ~inside, jnp.int32(0))
    end = lax.while_loop(lambda path: path.going & (path.steps < _MOST_STEPS), step, start)
    return select(
        inside, end._replace(v=d, s=jnp.ones_like(s), multipliers=jnp.zeros_like(s), error=zero), end
    )


@eqx.filter_custom_jvp
@eqx.filter_jit
@precise
def _projected(f: Smooth, d: Array) -> tuple[Array, Array, Array]:
    """The projection, or NaN if none was found; its multipliers; and the slacks."""
    end = _interior_point(f, d)
    return jnp.where(end.error <= eps(d) ** 0.65, end.v, jnp.nan), end.multipliers, end.s


@_projected.def_jvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    """v − d + Gᵀλ stays 0, and so does f(v) where it is active. The ratio s / λ says where that is."""
    f, d = primals
    found = _projected(f, d)
    v, lam, s = select(
        jnp.isfinite(found[0].sum()), found, (constant(f).first(constant(d)), 0 * found[1], 1 + 0 * found[2])
    )
    active = constant(lam) > 0
    softness = constant(jnp.where(active, s / nonzero(lam), 1))

    def conditions(f: Smooth, d: Array) -> tuple[Array, Array]:
        return d - jnp.where(active.any(), f.normal(v, lam), 0), -active.astype(d.dtype) * f(v)

    a, b = eqx.filter_jvp(conditions, primals, tangents)[1]
    H, G = f.curvature(v, lam, d - v, eps(d) ** -2), jnp.where(active[:, None], f.jacobian(v), 0)
    solve = _solver(*constant((H, G, softness)))
    sides = (jnp.zeros_like(d) if a is None else a), (jnp.zeros_like(lam) if b is None else b)
    dv, dlam = lax.custom_linear_solve(
        lambda u: (u[0] + times(H, u[0]) + u[1] @ G, G @ u[0] - softness * u[1]),
        (sides[0] + 0 * sides[1][0], sides[1] + 0 * sides[0][0]),
        precise(lambda _, r: solve(*r)),
        symmetric=True,
    )
    return found, (dv, dlam, jnp.zeros_like(s))
