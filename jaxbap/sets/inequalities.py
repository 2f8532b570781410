"""The core of a `Sublevel`, and its projection by an interior-point method."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.functions import Traced
from jaxbap.linalg.cholesky import cholesky_solver
from jaxbap.numerics import (
    constant,
    dot,
    eps,
    length,
    linear_solve,
    nonzero,
    norm,
    precise,
    replaced,
    select,
    tree_map,
)
from jaxbap.sets.base import BuiltIn, Nature
from jaxbap.sets.smooth import Smooth, is_convex, times

_MOST_STEPS = 200  # a start on which exp is huge gains one unit of its argument a step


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

    def for_slices(self, axes: tuple[int, ...]) -> "Inequalities":
        """Those of all the slices along leading axes of these sizes, as one set."""
        return replaced(self, fn=_OnSlices(self.fn, axes))


class _OnSlices(eqx.Module):
    fn: Traced
    axes: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Array, *params: Any) -> Array:
        return jax.vmap(lambda v: self.fn(v, *params))(x.reshape(-1, *x.shape[len(self.axes) :])).ravel()

    @property
    def result(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((math.prod(self.axes) * self.fn.result.size,), self.fn.result.dtype)

    @property
    def factorises(self) -> bool:
        return self.fn.factorises


class SeparableInequalities(Inequalities):
    separable: ClassVar = True


def _solver(H: Array, G: Array, softness: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """For (I + H) dv + Gᵀdλ = a and G dv − softness · dλ = b. Rows of G may depend on each other."""
    diagonal = 1 + (H if H.ndim == 1 else jnp.diag(H))
    softness += eps(G) ** 0.75 * jnp.sum(G**2 / diagonal, 1)
    M = jnp.diag(diagonal) if H.ndim == 1 else H + jnp.eye(len(H), dtype=H.dtype)
    if len(G) > len(H):
        by_variables = cholesky_solver(M + G.T @ (G / softness[:, None]))
        return lambda a, b: (dv := by_variables(a + b / softness @ G), (G @ dv - b) / softness)
    inverse = (lambda a: (a.T / diagonal).T) if H.ndim == 1 else cholesky_solver(M)
    by_rows = cholesky_solver(G @ (pulled := inverse(G.T)) + jnp.diag(softness))
    return lambda a, b: (inverse(a) - pulled @ (dl := by_rows(a @ pulled - b)), dl)


class _Path(NamedTuple):
    v: Array
    s: Array  # the slacks
    multipliers: Array
    centring: Array  # the share of s · λ that the next step aims for
    error: Array  # relative
    going: Array
    steps: Array


def _start(f: Smooth, d: Array, guess: Array | None, going: Array) -> _Path:
    """Slacks and multipliers start no nearer to zero than v is from being optimal."""
    usable = guess is not None and f.height(guess) < jnp.inf
    v = f.first(d) if guess is None else jnp.where(usable, guess, f.first(d))
    values, G = f(v), f.jacobian(v)
    slopes, lam = norm(G, 1), jnp.zeros_like(values)
    reach = jnp.maximum(norm(d - v), jnp.max(values / nonzero(slopes)))
    if guess is not None:  # the multipliers that fit it best, with little for a slack inequality
        idle = (jnp.minimum(values, 0) / nonzero(reach)) ** 2 + (slopes == 0)
        lam = jnp.where(usable, _solver(0 * v, G, idle)(d - v, lam)[1].clip(0), 0)
        apart = jnp.maximum(values / nonzero(slopes), jnp.minimum(-values / nonzero(slopes), lam * slopes))
        reach = jnp.maximum(jnp.maximum(norm(d - v - lam @ G), apart.max()), eps(d) ** 0.75 * reach)
    s, product = nonzero(jnp.maximum(-values, nonzero(reach) * slopes)), nonzero(reach) ** 2
    lam = jnp.maximum(lam, product / s)
    return _Path(v, s, lam, 0.1 * product / jnp.mean(s * lam), jnp.inf * product, going, jnp.int32(0))


def nearest(f: Smooth, d: Array, guess: Array | None, goal: float) -> tuple[Array, Array, Array]:
    """The projection to a relative error of a few `goal`, its multipliers, and the slacks.

    It is NaN if none was found, as on meeting negative curvature.
    """
    rounding = eps(d)
    goal = max(goal, rounding)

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
        going = (error > 4 * goal) & ((error > rounding**0.65) | (2 * error < path.error))
        return _Path(new, s, lam, centring, error, going, path.steps + 1)

    inside = jnp.all(f(d) <= 0) & jnp.isfinite(f(d).sum())
    start = _start(f, d, guess, ~inside)
    end = lax.while_loop(lambda path: path.going & (path.steps < _MOST_STEPS), step, start)
    found = jnp.where(end.error <= goal**0.65, end.v, jnp.nan), end.multipliers, end.s
    return select(inside, (d, jnp.zeros_like(end.s), -f(d)), found)


@eqx.filter_custom_jvp
@eqx.filter_jit
@precise
def _projected(f: Smooth, d: Array) -> tuple[Array, Array, Array]:
    return nearest(f, d, None, 0.0)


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

    def product(u: tuple[Array, Array]) -> tuple[Array, Array]:
        return u[0] + times(H, u[0]) + u[1] @ G, G @ u[0] - softness * u[1]

    def refined(r: tuple[Array, Array]) -> tuple[Array, Array]:
        """Each solve gains a quarter of the digits at least, since that is what its regularisation leaves."""

        def refine(_: int, u: Any) -> Any:
            return tree_map(jnp.add, u, solve(*tree_map(jnp.subtract, r, product(u))))

        return lax.fori_loop(0, 3, refine, tree_map(jnp.zeros_like, r))

    dv, dlam = linear_solve(product, sides, refined, refined)
    return found, (dv, dlam, jnp.zeros_like(s))
