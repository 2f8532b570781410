"""The matrix-product path for polyhedra: Douglas–Rachford splitting on the rows' dual QP."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap.numerics import any_true, dot, eps, largest_eigenvalue, length, sums
from jaxbap.problem.block import Block
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.problem.whitening import Whitening, whiten
from jaxbap.solvers.base import Reading, Solver, State

_RELAXATION = 1.7


def _times(M: Sequence[Array], v: Array) -> Array:
    """v times a symmetric matrix, which is given whole or as factors."""
    for factor in M:
        v = v @ factor
    return v


def _clip(v: Array, lower: Array, upper: Array) -> Array:
    """Twice as fast on a CPU as `jnp.clip`, which takes care over NaN bounds."""
    return jnp.where(v < lower, lower, jnp.where(v > upper, upper, v))


class Reduction(eqx.Module):
    """A polyhedron with its equalities removed. Depends on the matrices alone."""

    equality: tuple[bool, ...] = eqx.field(static=True)  # by block
    E: Array  # orthonormal rows that span the equalities
    merged: Whitening | None  # from the blocks' equalities to E, where there are several
    scale: Array  # scale · (the inequality rows) = G + H E
    G: Array  # unit rows, orthogonal to E
    H: Array
    rho: Array
    separated: Array  # whether no two rows are nearly parallel
    Q: tuple[Array, ...]  # GGᵀ
    M: tuple[Array, ...]  # ρQ(I + ρQ)⁻¹

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        n, dtype = blocks[0].dimension, blocks[0].joint.dtype
        self.equality = tuple(block.equality for block in blocks)
        E, G = (part.reshape(-1, n) for part in self.split([block.matrix() for block in blocks]))
        self.merged = whiten(E) if sum(len(block) for block in blocks if block.equality) > 1 else None
        self.E = E = E if self.merged is None else self.merged.W @ E
        H = G @ E.T
        G = G - H @ E
        sizes = jnp.linalg.norm(G, axis=1)
        # A row that the equalities (nearly) fix is left short: scaling it up would scale up rounding.
        self.scale = jnp.where(sizes > eps(G) ** 0.25, 1 / sizes, 1)
        self.G, self.H = G, H = G * self.scale[:, None], H * self.scale[:, None]
        tall = len(G) > 4 * n
        self.Q = (G, G.T) if tall else (G @ G.T,)
        self.separated = jnp.array(False)
        if len(G) <= 2048:
            cosines = jnp.abs(G @ G.T if tall else self.Q[0])
            self.separated = ~any_true((cosines > 0.999) & ~jnp.eye(len(G), dtype=bool))
        # The fewest steps on random, banded and projected rows alike come near this ρ.
        top = largest_eigenvalue(lambda v: _times(self.Q, v), len(G), dtype)
        self.rho = 2.6 / jnp.sqrt(jnp.maximum(top, 2))
        identity = jnp.eye(n if tall else len(G), dtype=dtype)
        factor = jnp.linalg.cholesky(identity + self.rho * (G.T @ G if tall else self.Q[0]))
        F = solve_triangular(factor, jnp.sqrt(self.rho) * G.T if tall else identity, lower=True)
        self.M = (F.T, F) if tall else (identity - F.T @ F,)

    def split(self, y: list[Array]) -> tuple[Array, Array]:
        """From one array a block to two vectors: the equalities' and the inequalities'."""
        parts = (
            [u for u, flag in zip(y, self.equality, strict=True) if flag is kind] for kind in (True, False)
        )
        return tuple(flatten(part, y[0].dtype) for part in parts)  # type: ignore[return-value]

    def join(self, equalities: Array, inequalities: Array, like: Any) -> Duals:
        """The inverse of `split`."""
        pieces = {
            kind: iter(
                unflatten(flat, [u for u, flag in zip(like, self.equality, strict=True) if flag is kind])
            )
            for kind, flat in ((True, equalities), (False, inequalities))
        }
        return [next(pieces[flag]) for flag in self.equality]

    def merge(self, b: Array) -> Array:
        """The right-hand sides of the blocks' equalities as those of E."""
        return b if self.merged is None else jnp.inner(b, self.merged.W)

    def duals(self, nu: Array, y: Array, like: Any) -> Duals:
        """The blocks' duals whose normals sum to νE + yG."""
        nu = nu - y @ self.H
        return self.join(nu if self.merged is None else nu @ self.merged.W, y * self.scale, like)

    def gram(self, v: Array) -> Array:
        return _times(self.Q, v)


class _State(NamedTuple):
    s: Array  # clip(s) estimates the rows' values, and ρ(s − clip(s)) are their multipliers
    residual: Array


class DouglasRachford(Solver):
    """One product with a shared matrix and one clip a step, so a batch is a matrix product.

    The rows' values are measured from x₀, the projection of d onto the equalities.
    """

    reduction: Reduction
    offset: Array  # x₀ = d − offset·E
    distance: Array  # ‖x₀ − d‖
    lower: Array
    upper: Array
    mismatch: Array  # how far the equalities are from having a solution

    def __init__(self, problem: Problem, reduction: Reduction) -> None:
        self.reduction = r = reduction
        b, lower = r.split([block.set.lower for block in problem.blocks])
        upper = r.split([block.set.upper for block in problem.blocks])[1]
        self.offset = jnp.inner(problem.d, r.E) - r.merge(b)
        self.distance = length(self.offset)
        values = jnp.inner(problem.d, r.G) + jnp.inner(r.merge(b), r.H)
        self.lower, self.upper = lower * r.scale - values, upper * r.scale - values
        self.mismatch = jnp.zeros((), b.dtype) if r.merged is None else length(r.merged.mismatch(b))

    def init(self, problem: Problem, y: Duals | None) -> _State:
        r, unknown = self.reduction, jnp.full((), jnp.inf, problem.d.dtype)
        if y is None:
            return _State(_clip(jnp.zeros_like(self.lower), self.lower, self.upper), unknown)
        u = r.split(y)[1] / r.scale
        return _State(u / r.rho - r.gram(u), unknown)

    def step(self, problem: Problem, state: _State) -> _State:
        return self.advance(problem, state, 1)

    def advance(self, problem: Problem, state: _State, steps: int) -> _State:
        """The first step in full precision; the others as a correction to it, for which float32 does."""
        s, M = state.s, self.reduction.M
        p = _clip(s, self.lower, self.upper)
        first = _times(M, 2 * p - s) - p
        if steps == 1:
            return _State(s + _RELAXATION * first, length(first))
        parts = (first, s - p, self.lower - p, self.upper - p, *M)
        g, outside, lower, upper, *low = (part.astype(jnp.float32) for part in parts)
        if whole := len(low) == 1:  # then the matrix can take in a term, which saves a pass
            low = [low[0] - jnp.eye(len(s), dtype=jnp.float32) / 2]

        def direction(ds: Array) -> Array:
            reflected = 2 * _clip(ds + outside, lower, upper) - ds
            return g + _times(low, reflected) - (ds if whole else reflected + ds) / 2

        ds = lax.fori_loop(0, steps - 2, lambda _, ds: ds + _RELAXATION * direction(ds), _RELAXATION * g)
        last = direction(ds)
        residual, moved = map(jnp.sqrt, sums(last**2, ds**2))
        return _State(s + ds + _RELAXATION * last, (residual + eps(ds) * moved).astype(s.dtype))

    def _multipliers(self, state: _State) -> tuple[Array, Array]:
        p = _clip(state.s, self.lower, self.upper)
        return self.reduction.rho * (state.s - p), p

    def read(self, problem: Problem, state: _State) -> Reading:
        r, (y, p) = self.reduction, self._multipliers(state)
        squares, work = sums((y * r.scale) ** 2, -y * p)
        moved = jnp.sqrt(self.distance**2 + jnp.maximum(work, 0))
        defect = 0 if r.merged is None else eps(y) * r.merged.norm * (problem.size + moved)
        return Reading(state.residual + self.mismatch, jnp.sqrt(squares), moved, defect)

    def hidden_condition(self, problem: Problem) -> Any:
        return jnp.where(self.reduction.separated, 1e4, 1e6)

    def iterate(self, problem: Problem, state: _State) -> State:
        r, (y, _) = self.reduction, self._multipliers(state)
        duals = r.duals(self.offset, y, problem.blocks)
        return State(problem.d - self.offset @ r.E - y @ r.G, duals, support(problem, duals), state.residual)


def support(problem: Problem, y: Duals) -> Array:
    """Σ δ*(yᵢ, Cᵢ) for polyhedral blocks."""
    reached = [
        jnp.where(u > 0, b.set.upper, jnp.where(u < 0, b.set.lower, 0))
        for b, u in zip(problem.blocks, y, strict=True)
    ]
    return dot(y, reached)
