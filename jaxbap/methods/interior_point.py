"""Mehrotra's interior-point method, on rows between bounds and on quadrics.

This is the paper's SHQP with curvature: the halfspaces are the sets' tangents, and their multipliers bend the
metric. Each side of each row has a slack s > 0 and a multiplier λ > 0, and steps drive s·λ to zero.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.band import Band
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.dense import Dense, fits, lanes
from jaxbap.linalg.system import IDLE, System
from jaxbap.methods.method import Finish, Method, Structure
from jaxbap.methods.sweeps import is_one_set
from jaxbap.numerics import dot, eps, length, nonzero, select
from jaxbap.problem.block import entries
from jaxbap.problem.pieces import Pieces
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.problem.quadrics import Quadrics
from jaxbap.sets.base import Quadric, Weighted
from jaxbap.solvers.base import Plan, Reading, Solver, State
from jaxbap.tracing.lanes import lanes_for

# By precision: the least softness of a row, which keeps the factor accurate even if rows depend on each
# other. A step then sees only the share θ² / softness of an error at a thin angle θ.
_SOFTNESS = {"float32": 1e-5, "float64": 1e-12}
_UNSEEN = 4  # times the last Newton step: twice for the angles that the softness hides, twice for degeneracy
_COLD_MARGIN = 30  # degenerate rows have long multipliers, and a start below them takes thrice the steps
_MARGINS = 1e-4, 5e-3  # a step stops this much short of the boundary: less near the end, to converge faster


class _State(NamedTuple):
    x: Array
    s: Array  # (2, rows): the lower side, and the upper
    multipliers: Array  # likewise
    nu: Array  # the multipliers of the rows whose bounds are equal
    residual: Array
    error: Array

    @property
    def y(self) -> Array:
        return self.multipliers[1] - self.multipliers[0] + self.nu


class _Tangents(NamedTuple):
    """The constraints near a point."""

    system: System
    values: Array
    gradients: list[Array]  # of the quadrics, in their images


class InteriorPoint(Solver):
    pieces: Pieces
    quadrics: list[Quadrics]
    system: System  # of the pieces
    smooth: tuple[bool, ...] = eqx.field(static=True)  # by block
    cold: bool = eqx.field(static=True)  # for a finish: duals that have stalled are a worse start than none

    def __init__(self, problem: Problem, band: Band | None = None, cold: bool = False) -> None:
        self.cold = cold
        self.smooth = tuple(issubclass(block.core, Quadric) for block in problem.blocks)
        flat, curved = self._parted(problem.blocks)
        self.pieces, self.quadrics = Pieces(flat, problem.d.dtype), list(map(Quadrics, curved))
        self.system = Dense.of(self.pieces.blocks) if band is None else Banded(self.pieces.blocks, band)

    def _parted(self, by_block: Any) -> list[list[Any]]:
        return [
            [u for u, flag in zip(by_block, self.smooth, strict=True) if flag == kind]
            for kind in (False, True)
        ]

    def _bounds(self) -> tuple[Array, Array, Array]:
        """The bounds as [−lower, upper], which of them have a slack, and which rows are equalities."""
        zeros, (lower, upper) = (
            jnp.zeros(sum(len(q.block) for q in self.quadrics), self.pieces.dtype),
            self.pieces.bounds(),
        )
        lower, upper = jnp.append(lower, zeros - jnp.inf), jnp.append(upper, zeros)
        bounds = jnp.stack([-lower, upper])
        finite = bounds < 1 / eps(bounds) ** 2  # no answer comes near a farther bound
        return jnp.where(finite, bounds, 0), finite & (lower != upper), lower == upper

    def _of_quadrics(self, y: Array) -> list[Array]:
        like = [q.level for q in self.quadrics]
        return unflatten(y[entries(self.pieces.blocks) :], like)

    def _tangents(self, x: Array) -> _Tangents:
        system, values, gradients = self.system, [self.system.apply(x)], []
        for quadrics in self.quadrics:
            f, gradient = quadrics.at(x)
            system = system.with_rows(quadrics.block.normals(gradient))  # type: ignore[attr-defined]
            values.append(f), gradients.append(gradient)  # type: ignore[func-returns-value]
        return _Tangents(system, jnp.concatenate(values), gradients)

    def init(self, problem: Problem, y: Duals | None) -> _State:
        """Slacks and multipliers start no nearer to zero than the start is from being optimal."""
        y = None if self.cold else y
        bounds, sided, equal = self._bounds()
        x = problem.d if y is None else problem.d - problem.adjoint(y)
        tangents, given = self._tangents(x), jnp.zeros_like(bounds[0])
        if y is not None:
            flat, curved = self._parted(y)
            shares = [
                q.block.by_member(u * g) / nonzero(q.block.by_member(g * g))
                for q, u, g in zip(self.quadrics, curved, tangents.gradients, strict=True)
            ]
            given = flatten([self.pieces.split(flat), *shares], x.dtype)
        s, multipliers = bounds - _both(tangents.values), jnp.maximum(_both(given), 0)
        unmet = jnp.where(sided, jnp.minimum(s, multipliers), equal * s)
        floor = (_COLD_MARGIN if self.cold else 1) * jnp.maximum(jnp.abs(unmet).max(), eps(x))
        s = jnp.where(sided, jnp.maximum(s, floor), 1)
        multipliers = sided * jnp.maximum(multipliers, floor**2 / s)
        return _State(x, s, multipliers, equal * given, *jnp.full(2, jnp.inf, x.dtype))

    def step(self, problem: Problem, state: _State) -> _State:
        (x, s, lam, nu, _, _), (bounds, sided, equal) = state, self._bounds()
        system, values, _ = self._tangents(x)
        H = jnp.ones_like(x)
        for quadrics, multipliers in zip(self.quadrics, self._of_quadrics(state.y), strict=True):
            H = _added(H, quadrics.curvature(multipliers))
        delta = _SOFTNESS[x.dtype.name]
        w = lam / (s + delta * lam)  # the stiffness of each side
        softness = jnp.where(equal, delta, jnp.where(sided.any(0), 1 / (w[0] + w[1]), IDLE))
        solve = system.factor(H, softness)
        rx, unmet = problem.d - x - system.adjoint(state.y), _both(values) - bounds

        def newton(target: Any) -> tuple[Array, Array, Array, Array]:
            """The step in x, s, λ and ν towards s·λ = `target`."""
            q = sided * (unmet + target / nonzero(lam))
            dx, dy = solve(rx, jnp.where(equal, -unmet[1], softness * (w[0] * q[0] - w[1] * q[1])))
            dlam = softness * (w * _both(dy) + w[0] * w[1] * (q[0] + q[1]))
            return dx, sided * ((target - s * dlam) / nonzero(lam) - s), dlam, equal * dy

        def longest(ds: Array, dlam: Array) -> Array:
            return 1 / jnp.maximum(-ds / s, -dlam / nonzero(lam)).max(initial=eps(x))

        gap, count = dot(s, lam), nonzero(sided.sum().astype(x.dtype))
        predicted, ds, dlam, _ = newton(0)
        t = jnp.minimum(longest(ds, dlam), 1)
        centring = jnp.minimum(dot(s + t * ds, lam + t * dlam) / nonzero(gap), 1) ** 3
        correction = jnp.minimum(2 * t, 1) * ds * dlam  # in full, that of a short step can start a cycle
        dx, ds, dlam, dnu = newton(jnp.maximum(centring * gap / count, eps(x) ** 2) - correction)
        t = jnp.minimum((1 - jnp.clip(jnp.sqrt(gap), *_MARGINS)) * longest(ds, dlam), 1)

        # The gap bounds the error of a feasible point, and the Newton step measures what infeasibility adds.
        s, lam = s + t * ds, lam + t * dlam
        residual = length(jnp.where(equal, unmet[1], sided * jnp.maximum(unmet, 0)))
        error = jnp.sqrt(2 * dot(s, lam)) + _UNSEEN * length(predicted) + residual
        new = _State(x + t * dx, s, lam, nu + t * dnu, residual, error)
        return select(jnp.isfinite(error + length(dx)), new, state)

    def read(self, problem: Problem, state: _State) -> Reading:
        return Reading(state.residual, length(state.y), length(problem.d - state.x), error=state.error)

    def iterate(self, problem: Problem, state: _State) -> State:
        rows = state.y[: entries(self.pieces.blocks)]
        flat, curved, total = iter(self.pieces.merged(rows)), [], self.pieces.support(rows)
        for quadrics, multipliers in zip(self.quadrics, self._of_quadrics(state.y), strict=True):
            f, gradient = quadrics.at(state.x)
            curved.append(quadrics.block.spread(multipliers) * gradient)
            total += dot(curved[-1], quadrics.block.apply(state.x)) - dot(multipliers, f)  # of the tangents
        y = [curved.pop(0) if smooth else next(flat) for smooth in self.smooth]
        return State(state.x, y, total, state.residual)

    def ray(self, problem: Problem, state: _State) -> tuple[Array, Duals, Array] | None:
        """Where there is no common point the multipliers grow without bound, while their normals cancel."""
        return None if self.quadrics else self.iterate(problem, state)[:3]


def _both(values: Array) -> Array:
    return jnp.stack([-values, values])


def _added(A: Array, B: Array) -> Array:
    """The sum of two matrices, each of which may be a diagonal."""
    return A + B if A.ndim == B.ndim else sum(jnp.diag(M) if M.ndim == 1 else M for M in (A, B))  # type: ignore[return-value]


_FINISH_STEPS = 200  # degenerate linear programmes take up to 60
_LEAST_QUADRICS = 4  # fewer are quicker by sweeps
_MOST_ORDER, _MOST_ENTRIES = 512, 2**22  # of the factor; of the rows, or of the Hessians if they are dense


def _many_quadrics(structure: Structure) -> bool:
    curved = [block for block in structure.blocks if issubclass(block.core, Quadric)]
    others = [block for block in structure.blocks if not issubclass(block.core, Quadric)]
    count, n = sum(map(len, curved)), structure.n
    rows = count + sum(block.rows for block in others)
    if any(block.mixes or not issubclass(block.core, Weighted) for block in curved):  # then H is dense
        rows = max(rows, count * n)
    small = min(rows, n) <= _MOST_ORDER and rows * n <= _MOST_ENTRIES
    return count >= _LEAST_QUADRICS and small and all(block.polyhedral for block in others)


def _dense_plan(problem: Problem, structure: Structure, _: None) -> Plan:
    solver = InteriorPoint(problem)
    rows = sum(len(q.block) for q in solver.quadrics) + structure.rows
    return Plan(solver, patience=40, resumes=False, lanes=lanes(rows, problem.d.size))


def _sparse_probation(structure: Structure) -> int:
    """A factorisation runs about 200 times as many flops a second as a sparse step visits entries."""
    assert structure.band is not None
    return int(min(max(structure.band.flops / (200 * structure.duals), 50), 1000))


MANY_QUADRICS = Method(_many_quadrics, _dense_plan)
POLYHEDRA_WITH_FEW_ROWS = Finish(
    applies=lambda structure, _: (
        structure.polyhedral and not is_one_set(structure) and fits(structure.rows, structure.n)
    ),
    plan=lambda problem, _: Plan(InteriorPoint(problem, cold=True), max_steps=_FINISH_STEPS),
    probation=lambda structure: 100,
    refutes=True,
)
SPARSE_POLYHEDRA = Finish(
    applies=lambda structure, _: structure.band is not None and not is_one_set(structure),
    plan=lambda problem, band: Plan(InteriorPoint(problem, band, cold=True), max_steps=_FINISH_STEPS),
    probation=_sparse_probation,
    lanes=lambda structure: lanes_for(structure.band.entries // 2),  # type: ignore[union-attr]
    refutes=True,
    keeps_sparse=True,
)
