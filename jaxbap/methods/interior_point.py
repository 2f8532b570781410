"""Mehrotra's interior-point method, on rows between bounds and on smooth inequalities.

This is the paper's SHQP with curvature: the halfspaces are the sets' tangents, and their multipliers bend the
metric. Each side of each row has a slack s > 0 and a multiplier λ > 0, and steps drive s·λ to zero. A soft
side has a second such pair: its violation, and what λ lacks of its cap.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbap.linalg.band import Band
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.dense import Dense, added, fits, lanes
from jaxbap.linalg.system import IDLE, System
from jaxbap.methods.method import Finish, Method, Structure
from jaxbap.methods.sweeps import is_one_set
from jaxbap.numerics import any_true, dot, eps, length, nonzero, select
from jaxbap.problem.block import Block, entries
from jaxbap.problem.cones import Cones
from jaxbap.problem.curved import Curved, Expansion
from jaxbap.problem.formulas import Formulas
from jaxbap.problem.pieces import Pieces
from jaxbap.problem.problem import Duals, Problem, flatten
from jaxbap.problem.quadrics import Quadrics
from jaxbap.sets.balls import SecondOrderCone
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
    s: Array  # by row: the lower side and the upper, and then their violations if any row is soft
    multipliers: Array  # likewise
    nu: Array  # the multipliers of the rows whose bounds are equal
    anchors: list[Any]
    residual: Array
    error: Array

    @property
    def y(self) -> Array:
        return self.multipliers[1] - self.multipliers[0] + self.nu


class _Sides(NamedTuple):
    bounds: Array  # −lower and upper
    paired: Array  # which of the state's pairs exist
    equal: Array  # which rows are hard equalities
    caps: Any = None  # if any row is soft
    give: Any = 0.0  # the violation for each unit of λ, under a squared cost


class InteriorPoint(Solver):
    pieces: Pieces
    curved: list[Curved]
    system: System  # of the pieces
    smooth: tuple[bool, ...] = eqx.field(static=True)  # by block
    cold: bool = eqx.field(static=True)  # for a finish: duals that have stalled are a worse start than none

    def __init__(self, problem: Problem, band: Band | None = None, cold: bool = False) -> None:
        self.cold = cold
        self.smooth = tuple(block.smooth for block in problem.blocks)
        flat, curved = self._parted(problem.blocks)
        self.pieces = Pieces(flat, problem.d.dtype)
        self.curved = [_curved(block, problem.d) for block in curved]
        self.system = Dense.of(self.pieces.blocks) if band is None else Banded(self.pieces.blocks, band)

    def _parted(self, by_block: Any) -> list[list[Any]]:
        return [
            [u for u, flag in zip(by_block, self.smooth, strict=True) if flag == kind]
            for kind in (False, True)
        ]

    def _sides(self) -> _Sides:
        infinite = jnp.full(sum(c.block.rows for c in self.curved), jnp.inf, self.pieces.dtype)
        lower, upper = self.pieces.bounds()
        lower, upper = jnp.append(lower, -infinite), jnp.append(upper, jnp.zeros_like(infinite))
        bounds = jnp.stack([-lower, upper])
        finite = bounds < 1 / eps(bounds) ** 2  # no answer comes near a farther bound
        bounds, equal = jnp.where(finite, bounds, 0), lower == upper
        if (elasticity := self.pieces.elasticity()) is None:
            return _Sides(bounds, finite & ~equal, equal)
        caps, stiffness = (jnp.append(weights, infinite) for weights in elasticity)
        felt, equal = jnp.minimum(caps, stiffness) > eps(caps) ** 2, equal & jnp.isinf(caps)
        sided = finite & felt & ~equal
        paired = jnp.concatenate([sided, sided & jnp.isfinite(caps)])
        return _Sides(bounds, paired, equal & felt, caps, jnp.where(felt, 1 / stiffness, 0))

    def _of_curved(self, y: Array) -> list[Array]:
        return jnp.split(y, np.cumsum([entries(self.pieces.blocks), *(c.block.rows for c in self.curved)]))[
            1:-1
        ]

    def _expanded(self, x: Array, anchors: list[Any], y: Array) -> tuple[Array, list[Expansion]]:
        """The values of all rows, and the smooth ones' expansions."""
        parts = zip(self.curved, anchors, self._of_curved(y), strict=True)
        expansions = [curved.expansion(x, *part) for curved, *part in parts]
        return jnp.concatenate([self.system.apply(x), *(e.values for e in expansions)]), expansions

    def init(self, problem: Problem, y: Duals | None) -> _State:
        """Slacks and multipliers start no nearer to zero than the start is from being optimal."""
        y = None if self.cold else y
        bounds, paired, equal, caps, give = self._sides()
        x, given = problem.d if y is None else problem.d - problem.adjoint(y), jnp.zeros_like(bounds[0])
        anchored = [curved.anchored(x, y is not None) for curved in self.curved]
        anchors, sided = [anchor for anchor, _ in anchored], paired[:2]
        if y is not None:
            flat, duals = self._parted(y)
            shares = [c.multipliers(x, *part) for c, *part in zip(self.curved, anchors, duals, strict=True)]
            given = flatten([self.pieces.split(flat), *shares], x.dtype)
        s, lam = (
            bounds - _both(self._expanded(x, anchors, given)[0] - give * given),
            jnp.maximum(_both(given), 0),
        )
        violation = 0 if caps is None else jnp.maximum(-s - (caps - lam), 0)
        unmet = jnp.abs(jnp.where(sided, jnp.minimum(s + violation, lam), equal * s)).max()
        unmet = functools.reduce(jnp.maximum, (far for _, far in anchored), unmet)
        floor = jnp.maximum(unmet, eps(x)) * (_COLD_MARGIN if self.cold else 1)
        s = jnp.where(sided, jnp.maximum(s, floor), 1)
        lam = sided * jnp.maximum(lam, floor**2 / s)
        if caps is not None:
            lam = jnp.minimum(lam, jnp.maximum(caps / 2, caps - floor))
            lacking = jnp.where(paired[2:], jnp.maximum(caps - lam, eps(x) * caps), 0)
            lam = jnp.concatenate([lam, lacking])
            s = jnp.where(paired, jnp.maximum(jnp.concatenate([s, violation]), floor**2 / lam), 1)
        # A point that is inside is its own answer. At zero no other would do: the tolerance is relative.
        inside = (unmet == 0) & (y is None or ~any_true(given != 0))
        error = jnp.where(inside, 0, jnp.inf).astype(x.dtype)
        return _State(x, s, lam * ~inside, equal * given, anchors, error, error)

    def step(self, problem: Problem, state: _State) -> _State:
        (x, s, lam, nu, anchors, _, _), (bounds, paired, equal, caps, give) = state, self._sides()
        values, expansions = self._expanded(x, anchors, state.y)
        system = functools.reduce(Dense.with_rows, (e.rows for e in expansions), self.system)  # type: ignore[arg-type]
        H, sided = functools.reduce(added, (e.H for e in expansions), jnp.ones_like(x)), paired[:2]

        def violation(by_pair: Array) -> Any:
            return 0 if caps is None else paired[2:] * by_pair[2:]

        delta = _SOFTNESS[x.dtype.name] + give
        w = lam[:2] / (s[:2] + (delta + violation(s / nonzero(lam))) * lam[:2])  # the stiffness of each side
        softness = jnp.where(equal, delta, jnp.where(sided.any(0), 1 / (w[0] + w[1]), IDLE))
        solve = system.factor(H, softness)
        rx = problem.d - x - system.adjoint(state.y) - sum(e.pull for e in expansions)
        unmet = _both(values - give * nu) - bounds - give * lam[:2]

        def newton(target: Any) -> tuple[Array, Array, Array, Array]:
            """The step in x, s, λ and ν towards s·λ = `target`."""
            slacks = target / nonzero(lam)
            q = sided * (unmet + slacks[:2] - violation(slacks))
            dx, dy = solve(rx, jnp.where(equal, -unmet[1], softness * (w[0] * q[0] - w[1] * q[1])))
            dlam = softness * (w * _both(dy) + w[0] * w[1] * (q[0] + q[1]))
            dlam = dlam if caps is None else paired * jnp.concatenate([dlam, -dlam])
            return dx, paired * ((target - s * dlam) / nonzero(lam) - s), dlam, equal * dy

        def longest(ds: Array, dlam: Array) -> Array:
            return 1 / jnp.maximum(-ds / s, -dlam / nonzero(lam)).max(initial=eps(x))

        gap, count = dot(s, lam), nonzero(paired.sum().astype(x.dtype))
        predicted, ds, dlam, _ = newton(0)
        t = jnp.minimum(longest(ds, dlam), 1)
        centring = jnp.minimum(dot(s + t * ds, lam + t * dlam) / nonzero(gap), 1) ** 3
        if self._anchored:  # the gap waits for the anchors
            centring = jnp.maximum(
                centring, jnp.minimum(0.01 * dot(predicted, predicted) / nonzero(gap), 0.5)
            )
        correction = jnp.minimum(2 * t, 1) * ds * dlam  # in full, that of a short step can start a cycle
        dx, ds, dlam, dnu = newton(jnp.maximum(centring * gap / count, eps(x) ** 2) - correction)
        margin = jnp.clip(jnp.sqrt(gap), *_MARGINS)
        if self._anchored:  # a multiplier that collapses takes its function's curvature with it
            margin = jnp.clip(10 * length(predicted), margin, 0.1)
        t = jnp.minimum((1 - margin) * longest(ds, dlam), 1)

        parts = zip(
            self.curved,
            anchors,
            expansions,
            *map(self._of_curved, (lam[1], lam[1] + t * dlam[1])),
            strict=True,
        )
        followed = [
            curved.followed(anchor, e, dx, t, *multipliers) for curved, anchor, e, *multipliers in parts
        ]
        astray = sum((f.error for f in followed), jnp.zeros_like(t))

        # The gap bounds the error of a feasible point, and the Newton step measures what infeasibility adds.
        residual = length(jnp.where(equal, unmet[1], sided * jnp.maximum(unmet - violation(s), 0)))
        s, lam = s + t * ds, lam + t * dlam
        error = jnp.sqrt(2 * dot(s, lam)) + _UNSEEN * length(predicted) + residual + astray
        error += length(rx) if any(curved.kinked for curved in self.curved) else 0
        new = _State(x + t * dx, s, lam, nu + t * dnu, [f.anchor for f in followed], residual, error)
        failed = state._replace(residual=jnp.where(jnp.isnan(astray), jnp.nan, state.residual))
        return select(state.error == 0, state, select(jnp.isfinite(error + length(dx)), new, failed))

    @property
    def _anchored(self) -> bool:
        return any(curved.block.formula for curved in self.curved)

    def read(self, problem: Problem, state: _State) -> Reading:
        return Reading(state.residual, length(state.y), length(problem.d - state.x), error=state.error)

    def _duals(self, state: _State, y: Array, settled: bool) -> tuple[Array, Duals, Array]:
        x, rows = state.x, y[: entries(self.pieces.blocks)]
        flat, duals, total = self.pieces.merged(rows), [], self.pieces.support(rows)
        for curved, anchor, multipliers in zip(self.curved, state.anchors, self._of_curved(y), strict=True):
            u, support = curved.tangent(state.x, anchor, multipliers)
            x, u = curved.settled(x, anchor, u) if settled else (x, u)
            duals.append(u)
            total += support
        return x, [(duals if smooth else flat).pop(0) for smooth in self.smooth], total

    def iterate(self, problem: Problem, state: _State) -> State:
        return State(*self._duals(state, state.y, settled=True), state.residual)

    def ray(self, problem: Problem, state: _State) -> tuple[Array, Duals, Array] | None:
        """Where there is no common point the multipliers grow without bound, while their normals cancel."""
        if self.curved and not self._anchored:  # quadrics leave it to the search, which costs nothing a step
            return None
        *_, caps, give = self._sides()
        return self._duals(
            state, state.y if caps is None else state.y * (jnp.isinf(caps) & (give == 0)), False
        )


def _curved(block: Block, d: Array) -> Curved:
    if block.formula:
        return Formulas(block, d)
    return Cones(block) if block.core is SecondOrderCone else Quadrics(block)


def _both(values: Array) -> Array:
    return jnp.stack([-values, values])


_FINISH_STEPS = 200  # degenerate linear programmes take up to 60
_LEAST_SMOOTH_SETS = 4  # fewer are quicker by sweeps
_MOST_ORDER, _MOST_ENTRIES = 512, 2**22  # of the factor; of the rows, or of the Hessians if they are dense


def _takes(structure: Structure) -> bool:
    return all(block.smooth or block.polyhedral for block in structure.blocks)


def _many_smooth_sets(structure: Structure) -> bool:
    curved = [block for block in structure.blocks if block.smooth]
    count, n = sum(map(len, curved)), structure.n
    rows = structure.rows if all(block.bends_entries for block in curved) else max(structure.rows, count * n)
    small = min(rows, n) <= _MOST_ORDER and rows * n <= _MOST_ENTRIES
    return count >= _LEAST_SMOOTH_SETS and small and _takes(structure)


def _formulas(structure: Structure, _: Any = None) -> bool:
    """A projection onto one takes about as many Newton steps as the whole problem."""
    curved = [block for block in structure.blocks if block.smooth]
    rows = structure.rows + (0 if all(block.bends_entries for block in curved) else structure.n)
    return any(block.formula for block in curved) and _takes(structure) and fits(rows, structure.n)


def _dense_plan(problem: Problem, structure: Structure, _: None) -> Plan:
    dense = not all(block.bends_entries for block in structure.blocks if block.smooth)
    together = lanes(structure.n if dense else structure.rows, structure.n)
    return Plan(InteriorPoint(problem), patience=40, resumes=False, lanes=together)


def _cold_plan(problem: Problem, structure: Structure, band: Band | None = None) -> Plan:
    return Plan(
        InteriorPoint(problem, band, cold=True), 2 if structure.accelerator else 1, max_steps=_FINISH_STEPS
    )


def _banded(structure: Structure, _: Any) -> bool:
    """A band is factorised block after block, which an accelerator does only if it must."""
    dense = structure.accelerator and structure.rows * structure.n <= _MOST_ORDER**2
    return structure.band is not None and not dense and not is_one_set(structure)


def _sparse_probation(structure: Structure) -> int:
    """A factorisation runs about 200 times as many flops a second as a sparse step visits entries."""
    assert structure.band is not None
    return int(min(max(structure.band.flops / (200 * structure.duals), 50), 1000))


FORMULAS = Method(_formulas, _dense_plan)
MANY_SMOOTH_SETS = Method(_many_smooth_sets, _dense_plan)
FORMULAS_IN_FLOAT64 = Finish(_formulas, _cold_plan, probation=lambda structure: 100, refutes=True)
POLYHEDRA_WITH_FEW_ROWS = Finish(
    applies=lambda structure, _: (
        structure.polyhedral and not is_one_set(structure) and fits(structure.rows, structure.n)
    ),
    plan=_cold_plan,
    probation=lambda structure: 100,
    refutes=True,
)
SPARSE_POLYHEDRA = Finish(
    applies=_banded,
    plan=lambda problem, structure: _cold_plan(problem, structure, structure.band),
    probation=_sparse_probation,
    lanes=lambda structure: lanes_for(structure.band.entries // 2),  # type: ignore[union-attr]
    refutes=True,
    keeps_sparse=True,
)
