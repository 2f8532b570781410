"""The derivative's linear system. It and its transpose both come down to finding dx and v with

    dx + Lᵀv = b,      K (L dx + c) = τ J v.

An iterative solve comes first. If its true residual is too large a direct one follows, and if that fails too,
the result is NaN.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.derivatives.direct import Bent, bent_at, direct_solver
from jaxbap.linalg.band import Band
from jaxbap.linalg.iterative import LeastSquares, conjugate_residuals, plus
from jaxbap.linalg.reduction import Reduction
from jaxbap.numerics import any_in_batch, constant, eps, length, nonzero, precise, replaced, select, tree_map
from jaxbap.problem.block import Block, entries
from jaxbap.problem.problem import Duals, Problem
from jaxbap.tracing.lanes import Batch, as_batch, lanes_for
from jaxbap.tracing.rare import where_needed

Sides = tuple[Array, Duals]

# Relative residuals in float32 and float64: to aim for, and to accept. The error is up to 30 times as large.
_GOAL = {"float32": 2e-6, "float64": 1e-10}
_ACCEPTED = {"float32": 3e-5, "float64": 1e-8}
_LAST_RESORT = 10  # times the accepted residual, where no direct solve can follow
_STEPS_BEFORE_DIRECT = 300, 64  # about what a direct solve costs, on a CPU and on an accelerator
_ACCELERATOR_STRIDE = 8  # steps between tests there


def _pivot(blocks: tuple[Block, ...]) -> int | None:
    """The block whose equation is solved by hand: one exact projection, and the one hardest to iterate on."""
    exact = [i for i, block in enumerate(blocks) if block.exact]
    return max(
        exact,
        key=lambda i: (blocks[i].costly, not blocks[i].linear and not blocks[i].aligned, blocks[i].equality),
        default=None,
    )


class Linearised(eqx.Module):
    blocks: tuple[Block, ...]
    J: list[Callable[[Array], Array]]
    tau: list[Array]  # shaped to multiply each block's duals
    stretch: Array
    converged: Array
    reduction: Reduction | None
    band: Band | None
    bent: dict[int, Bent]  # by block, if there are many quadrics and the other sets are linear
    pivot: int | None = eqx.field(static=True)

    @classmethod
    def at(
        cls, problem: Problem, x: Array, y: Duals, converged: Array, factors: Any, band: Any
    ) -> tuple["Linearised", Duals]:
        """The system at a solution, and its z."""
        reduction = factors if isinstance(factors, Reduction) else None
        pivot = None if reduction else _pivot(problem.blocks)

        def tau(i: int, block: Block) -> Array:
            """A long y would round Lx away in z, and a small τ magnify that in p. Go halfway."""
            if block.linear or block.soft or i == pivot:
                return jnp.ones((), x.dtype)
            size = jnp.sqrt(block.by_member(constant(y[i]) ** 2))
            return block.spread(jnp.sqrt(jnp.clip(problem.size / nonzero(size), eps(x), 1)))

        taus = [tau(*entry) for entry in enumerate(problem.blocks)]
        z = tree_map(lambda Lx, t, y: Lx + t * y, problem.apply(x), taus, y)
        J = [jax.linearize(block.prox, u)[1] for block, u in zip(problem.blocks, z, strict=True)]
        blocks = tuple(replaced(block, set=None) for block in problem.blocks)
        bent = bent_at(*constant((problem, x, y)))
        return cls(blocks, J, taus, problem.stretch, converged, reduction, band, bent, pivot), z

    def K(self, u: Duals) -> Duals:
        return [v - J(v) for J, v in zip(self.J, u, strict=True)]

    def over_tau(self, u: Duals) -> Duals:
        return tree_map(jnp.divide, u, self.tau)

    def apply(self, x: Array) -> Duals:
        return [block.apply(x) for block in self.blocks]

    def adjoint(self, y: Duals) -> Array:
        return functools.reduce(jnp.add, map(Block.adjoint, self.blocks, y))

    def product(self, unknowns: Sides) -> Sides:
        """The left-hand sides of `implicit`'s system."""
        dx, u = unknowns
        Ku = self.K(u)
        return dx + self.adjoint(self.over_tau(Ku)), plus(plus(u, -1, Ku), -1, self.apply(dx))

    @precise
    def solve(self, sides: Sides) -> Sides:
        dx, v = _solved(self, *sides)
        return dx, tree_map(lambda Lx, c, t, v: Lx + c + t * v, self.apply(dx), sides[1], self.tau, v)

    @precise
    def solve_transposed(self, sides: Sides) -> Sides:
        g, h = sides
        dx, v = _solved(self, g + self.adjoint(h), tree_map(lambda t, h: -t * h, self.tau, h))
        return dx, plus(h, -1, v)


def _without_equalities(system: Linearised, b: Array, c: Duals, minimise: Any) -> tuple[Sides, LeastSquares]:
    """For polyhedra K marks the active rows. With the equalities removed, only their Gram matrix is left."""
    r = system.reduction
    assert r is not None
    on_equalities, on_rows = r.split(plus(c, 1, system.apply(b)))
    active, nu = r.split(system.K(tree_map(jnp.ones_like, c)))[1], r.merge(on_equalities)
    found = minimise(lambda v: active * r.gram(v), active * (on_rows * r.scale - jnp.inner(nu, r.H)))
    dx = b - nu @ r.E - found.u @ r.G
    return (dx, r.duals(nu, found.u, c)), found._replace(residual=found.residual + eps(b) * r.condition)


def _without_pivot(system: Linearised, b: Array, c: Duals, minimise: Any) -> tuple[Sides, LeastSquares]:
    """The other blocks have v = K w, in which their equation is symmetric."""
    blocks, J, k = system.blocks, system.J, system.pivot
    others = [i for i in range(len(blocks)) if i != k]

    def K(w: dict[int, Array]) -> dict[int, Array]:
        return {i: w[i] - J[i](w[i]) for i in w}

    def moved(b: Any, c: Any, v: dict[int, Array]) -> tuple[Array, dict[int, Array]]:
        """dx, and all of v, given that of the others."""
        dx = b - sum(blocks[i].adjoint(v[i]) for i in v)
        if k is None:
            return dx, v
        own = K({k: blocks[k].apply(dx) + c})
        return dx - blocks[k].adjoint(own[k]), v | own

    def M(w: dict[int, Array]) -> dict[int, Array]:
        v = K(w)
        dx = moved(0, 0, v)[0]
        mask = {i: blocks[i].linear and not blocks[i].soft for i in w}  # then K J = 0
        return K({i: (0 if mask[i] else system.tau[i] * (w[i] - v[i])) - blocks[i].apply(dx) for i in w})

    own = None if k is None else c[k]
    found = LeastSquares({}, jnp.zeros((), b.dtype), jnp.array(False))
    if others:
        free = moved(b, own, {})[0]
        found = minimise(M, K({i: blocks[i].apply(free) + c[i] for i in others}))
    dx, v = moved(b, own, K(found.u))
    return (dx, [v[i] for i in range(len(blocks))]), found


def _iterated(system: Linearised, b: Array, c: Duals, limits: tuple[int, int]) -> tuple[Sides, Array]:
    """The result, which is NaN if it is far off, and whether it can be trusted. `limits` are by device."""
    iterate, goal = _without_equalities if system.reduction else _without_pivot, _GOAL[b.dtype.name]
    lanes = lanes_for(entries(system.blocks), 128 if system.reduction else 32)

    @precise
    def in_lanes(batch: Batch) -> tuple[Sides, LeastSquares]:
        limit, stride = (limits[1], _ACCELERATOR_STRIDE) if batch.accelerator else (limits[0], 1)
        minimise = functools.partial(conjugate_residuals, goal=goal, limit=limit, stride=stride)

        def one(data: tuple[Linearised, Array, Duals]) -> tuple[Sides, LeastSquares]:
            result, found = iterate(*data, minimise)
            return result, found._replace(u=None)

        return batch.in_tiles(one, batch.count(lanes))

    result, (_, residual, singular) = as_batch(lambda batch: batch.by_device(in_lanes), (system, b, c))
    accepted = _ACCEPTED[b.dtype.name]
    passable = singular | (residual <= _LAST_RESORT * accepted)
    # In float32 an ill-conditioned system looks singular. A metric magnifies what the residual leaves.
    trusted = (residual * system.stretch <= accepted) | (singular & (b.dtype == jnp.float64))
    return tree_map(lambda leaf: jnp.where(passable, leaf, jnp.nan), result), trusted


@eqx.filter_jit
def _solved(system: Linearised, b: Array, c: Duals) -> Sides:
    b, c = select(system.converged, (b, c), tree_map(jnp.zeros_like, (b, c)))
    alone, finite = len(system.blocks) == 1 and system.pivot is not None, jnp.isfinite(length((b, c)))
    direct = None if alone else direct_solver(system.blocks, system.band, bool(system.bent))
    if not direct:
        most = min(200 + 50 * entries(system.blocks), 50_000)
        return _iterated(system, b, c, (most, most))[0]
    if not system.bent:
        result, trusted = _iterated(system, b, c, _STEPS_BEFORE_DIRECT)
        return where_needed(~trusted & finite, result, direct, (system, b, c, result))

    # On quadrics the direct solve is the quicker. Iteration is left with the systems that have no solution.
    unknown = tree_map(lambda leaf: jnp.where(system.converged, jnp.nan, leaf), (b, c))
    result = where_needed(system.converged & finite, unknown, direct, (system, b, c, unknown))
    failed = finite & jnp.isnan(result[0][0])
    return lax.cond(
        any_in_batch(failed),
        lambda: select(failed, _iterated(system, b, c, _STEPS_BEFORE_DIRECT)[0], result),
        lambda: result,
    )
