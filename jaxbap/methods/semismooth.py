"""The semismooth Newton method on the multipliers of a few rows. Bounds on the entries cost nothing.

For multipliers λ the best x is clip(d − Aᵀλ). A step guesses from λ + Ax which rows are active, and solves
for the λ that meets them, as long as the same entries stay free.
"""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxbap.linalg.band import Band
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.dense import Dense, lanes
from jaxbap.linalg.system import IDLE, System, adjoint, apply
from jaxbap.methods.method import Method, Structure
from jaxbap.numerics import clip, eps, length, nonzero
from jaxbap.problem.block import Block, Kind, entries
from jaxbap.problem.pieces import Pieces, bounds, support
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.sets.ordered import Monotone
from jaxbap.solvers.base import Plan, Reading, Solver, State
from jaxbap.tracing.cholesky import positive_solver

_LENGTHS = 1.0, 0.4, 0.1  # of the step, tried together: the full one fails on about a tenth of the steps
# The damping is the relative residual times a factor, which starts here and follows the steps' success.
_COLD_DAMPING, _WARM_DAMPING = 0.1, 1e-3
_EAGERNESS = 100  # while steps gain digits they are cheap, so two more are asked for


class _State(NamedTuple):
    multipliers: Array
    values: Array  # Ax
    objective: Array
    damping: Array
    condition: Array  # how far the last Newton step moved x, for each unit of the residual


class Semismooth(Solver):
    pieces: Pieces
    rows: tuple[Block, ...]
    system: System
    bounds: tuple[Array, Array]  # of the rows
    box: tuple[Array, Array] | None
    gram: Array | None  # of the rows, if no box changes it
    superlinear: ClassVar = True

    def __init__(self, problem: Problem, band: Band | None) -> None:
        self.pieces, dtype = Pieces(problem.blocks, problem.d.dtype), problem.d.dtype
        boxes = [block.set for block in self.pieces.blocks if _is_box(block)]
        rows = [block for block in self.pieces.blocks if not _is_box(block)]
        self.rows, self.bounds = tuple(rows), bounds(rows, dtype)
        if boxes and band is not None and band.essential and band.by_rows and len(band.rows) == entries(rows):
            self.system = Banded(self.pieces.blocks, band)
        else:
            self.rows = (Block.of_rows(jnp.concatenate([block.matrix() for block in rows])),)
            self.system = Dense.of(list(self.rows))
        self.box = None
        for box in boxes:
            lower, upper = (a.reshape(len(a), -1) for a in (box.lower, box.upper))
            own = (lower[0], upper[0]) if len(lower) == 1 else (lower.max(0), upper.min(0))
            self.box = (
                own
                if self.box is None
                else (jnp.maximum(self.box[0], own[0]), jnp.minimum(self.box[1], own[1]))
            )
        self.gram = None if boxes else self.system.gram(jnp.ones_like(problem.d))  # type: ignore[union-attr]

    def _nearest(self, problem: Problem, multipliers: Array) -> tuple[Array, Array]:
        """d − Aᵀλ, and x."""
        z = problem.d - adjoint(self.rows, multipliers)
        return z, z if self.box is None else clip(z, *self.box)

    def _objective(self, problem: Problem, multipliers: Array) -> Array:
        z, x = self._nearest(problem, multipliers)
        return (z - x / 2) @ x + support(multipliers, *self.bounds)

    def _at(self, problem: Problem, multipliers: Array, *others: Array) -> _State:
        return _State(multipliers, apply(self.rows, self._nearest(problem, multipliers)[1]), *others)

    def init(self, problem: Problem, y: Duals | None) -> _State:
        multipliers, (lower, upper) = jnp.zeros_like(self.bounds[0]), self.bounds
        if y is not None:
            parts = zip(unflatten(self.pieces.split(y), self.pieces.blocks), self.pieces.blocks, strict=True)
            multipliers = flatten([u for u, block in parts if not _is_box(block)], lower.dtype)
            multipliers = jnp.where(jnp.isinf(jnp.where(multipliers > 0, upper, lower)), 0, multipliers)
        damping = jnp.where(multipliers.any(), _WARM_DAMPING, _COLD_DAMPING).astype(lower.dtype)
        return self._at(
            problem, multipliers, self._objective(problem, multipliers), damping, jnp.ones_like(damping)
        )

    def step(self, problem: Problem, state: _State) -> _State:
        (y, values, before, damping, _), (lower, upper) = state, self.bounds
        z, x = self._nearest(problem, y)
        above, below = values + y > upper, values + y < lower
        active, unmet = above | below | (lower == upper), self._unmet(state)
        ridge = jnp.minimum(damping * length(unmet) / nonzero(problem.size), 1) + 16 * eps(y)
        free, softness = (z == x).astype(x.dtype), jnp.where(active, ridge, IDLE)
        solve = (
            self.system.by_rows(free, softness)
            if self.gram is None
            else positive_solver(self.gram + jnp.diag(softness))
        )
        released = apply(self.rows, free * adjoint(self.rows, y * ~active))  # as idle multipliers go to 0
        direction = jnp.where(active, solve(unmet + released), -y)

        condition = jnp.sqrt(jnp.abs(direction @ (active * (unmet + released)))) / nonzero(length(unmet))
        trials = y + jnp.array(_LENGTHS, y.dtype)[:, None] * direction
        trials = jnp.where((lower != upper) & ((above & (trials < 0)) | (below & (trials > 0))), 0, trials)
        objectives = jax.vmap(lambda trial: self._objective(problem, trial))(trials)
        objectives = jnp.where(jnp.isnan(objectives), jnp.inf, objectives)
        noise = 16 * eps(y) * (jnp.abs(before) + jnp.abs(z) @ jnp.abs(x) + jnp.abs(y) @ jnp.abs(values))
        best = jnp.where(objectives[0] <= objectives.min() + noise, 0, jnp.argmin(objectives))
        better = objectives[best] <= before + noise
        damping = jnp.where(
            better,
            damping * jnp.array([1 / 3, 1, 3], y.dtype)[best],
            10 * jnp.maximum(damping, _COLD_DAMPING),
        )
        new = self._at(
            problem,
            jnp.where(better, trials[best], y),
            jnp.where(better, objectives[best], before),
            damping,
            condition,
        )
        gaining = 2 * length(self._unmet(new)) < length(unmet)
        return new._replace(condition=jnp.where(gaining, _EAGERNESS * condition, condition))

    def _unmet(self, state: _State) -> Array:
        return state.values - clip(state.values + state.multipliers, *self.bounds)

    def read(self, problem: Problem, state: _State) -> Reading:
        y, x = state.multipliers, self._nearest(problem, state.multipliers)[1]
        unmet = self._unmet(state)
        crossed = 0.0 if self.box is None else jnp.maximum(self.box[0] - self.box[1], 0).max()
        return Reading(
            length(unmet), length(y), length(problem.d - x), crossed + state.condition * length(unmet)
        )

    def iterate(self, problem: Problem, state: _State) -> State:
        z, x = self._nearest(problem, state.multipliers)
        rows, left, parts = (
            iter(unflatten(state.multipliers, [b for b in self.pieces.blocks if not _is_box(b)])),
            z - x,
            [],
        )
        for block in self.pieces.blocks:
            if not _is_box(block):
                parts.append(next(rows))
                continue
            # The first box whose bound holds an entry takes its dual.
            holds = (
                jnp.where(
                    left > 0, block.set.upper.reshape(len(block), -1), block.set.lower.reshape(len(block), -1)
                )
                == x
            )
            parts.append(holds * (left / nonzero(holds.sum(0).astype(x.dtype))))
            left = jnp.where(holds.any(0), 0, left)
        y = flatten(parts, x.dtype)
        return State(x, self.pieces.merged(y), self.pieces.support(y), self.read(problem, state).residual)


def _is_box(block: Block) -> bool:
    return block.kind is Kind.DIRECT


_MOST_ROWS = 256  # past this, a factorisation costs more than the first-order steps that it saves
_MOST_ENTRIES = 2**22  # of the rows' matrix


def _few_rows(structure: Structure) -> bool:
    """The guess of the active rows is poor if they outnumber the variables, or if each leans on the next."""
    if (
        not structure.polyhedral
        or structure.soft
        or any(block.core is Monotone for block in structure.blocks)
    ):
        return False
    if structure.band is not None and structure.band.length > 2:
        return False
    rows, n = structure.rows, structure.n
    return 0 < rows <= min(_MOST_ROWS, 1.5 * n) and rows * n <= _MOST_ENTRIES


def _plan(problem: Problem, structure: Structure, _: None) -> Plan:
    solver = Semismooth(problem, structure.band)
    return Plan(solver, patience=40, resumes=False, lanes=lanes(len(solver.bounds[0]), structure.n))


OWN_ROWS = Method(lambda structure: not structure.shared and _few_rows(structure), _plan)
BOUNDS_AND_FEW_ROWS = Method(_few_rows, _plan)
