"""Implicit derivatives: of the solution, whatever loop found it.

At the solution x = d − Lᵀy and Lx = P(z), with z = Lx + y. Let J be the Jacobian of P at z and K = I − J.
Let b, a and p be the tangents of d − Lᵀy, Lx and P(z) in the parameters alone. The tangent u of z then solves

    K J u + K L Lᵀ K u = K (L (b + Lᵀp) + a − p),      and dy = K u − p,  dx = b − Lᵀ dy.

The matrix is symmetric and positive semidefinite. It is singular where the duals are not unique, but dx is
the same for every solution.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.numerics import any_in_batch, constant, dot, eps, nonzero, precise, select, tmap
from jaxbap.pool import in_tiles, lanes_for
from jaxbap.problem.block import Block
from jaxbap.problem.geometry import entries
from jaxbap.problem.problem import Duals, Problem
from jaxbap.solvers.douglas_rachford import Reduction

V = TypeVar("V")


def _least_squares(matvec: Callable[[V], V], b: V) -> V:
    """Conjugate residuals for a positive semidefinite system; NaN if they do not converge.

    Unlike conjugate gradients they also converge where b is outside the range, as it is when only one of
    two identical sets moves.
    """
    leaves = jax.tree.leaves(b)
    rounding, size = eps(leaves[0]), sum(leaf.size for leaf in leaves)
    unit = nonzero(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves]).max())
    b = tmap(lambda leaf: leaf / unit, b)
    goal = (1e-9 if rounding < 1e-10 else 3e-6) ** 2 * dot(b, b)

    def add(u: V, t: Array, v: V) -> V:
        return tmap(lambda u, v: u + t * v, u, v)

    def step(carry: Any) -> Any:
        u, r, p, Mp, before, _, count = carry
        Mr = matvec(r)
        squares, energy = dot(r, r), dot(r, Mr)
        going = (squares > goal) & (energy > 4 * rounding * squares)  # else what is left is in the null space
        beta = jnp.where(going, energy / before, 0)
        p, Mp = add(r, beta, p), add(Mr, beta, Mp)
        alpha = jnp.where(going, energy / dot(Mp, Mp), 0)
        return add(u, alpha, p), add(r, -alpha, Mp), p, Mp, energy, going, count + 1

    zero = tmap(jnp.zeros_like, b)
    start = (zero, b, zero, zero, jnp.ones_like(goal), jnp.array(True), 0)
    limit = min(200 + 50 * size, 50_000)
    u, r, *_, going, _ = lax.while_loop(lambda c: any_in_batch(c[5]) & (c[6] < limit), step, start)
    return tmap(lambda leaf: jnp.where(going | jnp.isnan(dot(r, r)), jnp.nan, leaf * unit), u)


class _System(eqx.Module):
    """The linear system, less the block `pivot`, one exact projection whose equation is solved by hand."""

    blocks: tuple[Block, ...]
    J: list[Callable[[Array], Array]]
    pivot: tuple[Block, Callable[[Array], Array]] | None
    reduction: Reduction | None

    def K(self, u: Duals) -> Duals:
        return [v - J(v) for J, v in zip(self.J, u, strict=True)]

    def spread(self, Ku: Duals, like: Array) -> Array:
        return sum((block.adjoint(v) for block, v in zip(self.blocks, Ku, strict=True)), jnp.zeros_like(like))

    def pivot_dual(self, v: Array, w: Array) -> Array:
        """The pivot's K u, given its right-hand side K v and the other blocks' w = Lᵀ K u."""
        assert self.pivot is not None
        u = v - self.pivot[0].apply(w)
        return u - self.pivot[1](u)

    def __call__(self, u: Duals) -> Duals:
        Ku = self.K(u)
        w = self.spread(Ku, jnp.zeros(self.blocks[0].dimension, u[0].dtype))
        if self.pivot is not None:
            w += self.pivot[0].adjoint(self.pivot_dual(jnp.zeros((), w.dtype), w))
        return self.K([v - Kv + block.apply(w) for block, v, Kv in zip(self.blocks, u, Ku, strict=True)])

    @precise
    def solve(self, b: Duals) -> Duals:
        if (r := self.reduction) is None:
            return _least_squares(self, b)
        # For polyhedra K marks the active rows. With the equalities removed, only their Gram matrix is left.
        (on_equalities, on_rows), mask = r.split(b), r.split(self.K(tmap(jnp.ones_like, b)))[1]
        nu = r.merge(on_equalities)
        u = _least_squares(lambda v: mask * r.gram(v), mask * (on_rows * r.scale - jnp.inner(nu, r.H)))
        return r.duals(nu, u, b)


@eqx.filter_custom_jvp
def _attach(problem: Problem, x: Array, y: Duals, reduction: Reduction | None) -> tuple[Array, Duals]:
    return x, y


@_attach.def_jvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    problem, _, _, reduction = primals
    x, y = _attach(*primals)  # not the arguments themselves, so that second derivatives see them move
    z = tmap(jnp.add, problem.apply(x), y)

    def parts(problem: Problem) -> tuple[Array, Duals, Duals]:
        return problem.d - problem.adjoint(y), problem.apply(x), problem.project(z)

    values, moved = eqx.filter_jvp(parts, (problem,), (tangents[0],))
    b, a, p = tmap(lambda value, t: jnp.zeros_like(value) if t is None else t, values, moved)
    v = tmap(lambda Lb, a, p: Lb + a - p, problem.apply(b + problem.adjoint(p)), a, p)

    blocks = list(problem.blocks)
    J = [jax.linearize(block.project, u)[1] for block, u in zip(blocks, z, strict=True)]
    exact = [i for i, block in enumerate(blocks) if block.exact and reduction is None]
    k = max(exact, key=lambda i: (blocks[i].costly, blocks[i].equality), default=None)
    pivot = None if k is None else (blocks.pop(k), J.pop(k))
    system = _System(tuple(blocks), J, pivot, reduction)
    if k is not None and pivot is not None:
        own = v.pop(k)
        w = pivot[0].adjoint(system.pivot_dual(own, jnp.zeros_like(x)))
        v = [u - block.apply(w) for block, u in zip(blocks, v, strict=True)]

    def solve(_: Any, rhs: Duals) -> Duals:
        return in_tiles(
            _System.solve, lanes_for(entries(problem.blocks), 8 if reduction is None else 64), system, rhs
        )

    Ku = (
        system.K(lax.custom_linear_solve(lambda u: system(u), system.K(v), solve, symmetric=True))
        if blocks
        else []
    )
    if k is not None:
        Ku.insert(k, system.pivot_dual(own, system.spread(Ku, x)))
    dy = tmap(jnp.subtract, Ku, p)
    return (x, y), (b - problem.adjoint(dy), dy)


def differentiable(problem: Problem, x: Array, y: Duals, solved: Array, factors: Any) -> Array:
    """`x`, with the derivatives of the solution of `problem`.

    A point that was not solved is linearised at zero with finite parameters, so that its zero cotangent
    adds exactly zero to the gradients of shared parameters.
    """
    big = float(jnp.finfo(x.dtype).max) ** 0.4

    def tame(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.where(
            jnp.isfinite(leaf), leaf, lax.stop_gradient(jnp.nan_to_num(leaf, posinf=big, neginf=-big))
        )

    x, y = select(solved, (x, y), tmap(jnp.zeros_like, (x, y)))
    return _attach(tmap(tame, problem), x, y, constant(factors))[0]
