"""Implicit derivatives: of the solution, whatever loop found it.

At the solution x = d − Lᵀy and Lx = P(z), with z = Lx + y. Let J be the Jacobian of P at z and K = I − J.
Let b, a and p be the tangents of d − Lᵀy, Lx and P(z) in the parameters alone. The tangent u of z then solves

    N u = J u + L Lᵀ K u = L (b + Lᵀp) + a − p,      and dy = K u − p,  dx = b − Lᵀ dy.

K N is symmetric and positive semidefinite. It is singular where the duals are not unique, but dx is the
same for every solution.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.engine.lanes import in_tiles, lanes_for
from jaxbap.methods.douglas_rachford import Reduction
from jaxbap.numerics import any_in_batch, constant, dot, eps, nonzero, precise, select, sums, tree_map
from jaxbap.problem.block import Block
from jaxbap.problem.geometry import entries
from jaxbap.problem.problem import Duals, Problem


def _add(u: Any, t: Any, v: Any) -> Any:
    return tree_map(lambda u, v: u + t * v, u, v)


def _least_squares(N: Callable[[Any, Any], Any], K: Callable[[Any], Any], b: Any) -> Any:
    """A u with K N u = K b, or NaN if none is found. `N` takes u and K u.

    The method is conjugate residuals in the inner product of K. Unlike conjugate gradients they also
    converge where b is outside the range, as it is when only one of two identical sets moves.
    """
    leaves = jax.tree.leaves(b)
    rounding, size = eps(leaves[0]), sum(leaf.size for leaf in leaves)
    unit = nonzero(jnp.stack([jnp.max(jnp.abs(leaf), initial=0) for leaf in leaves]).max())
    b = tree_map(lambda leaf: leaf / unit, b)
    Kb = K(b)
    goal = (1e-9 if rounding < 1e-10 else 3e-6) ** 2 * dot(b, Kb)

    def step(carry: Any) -> Any:
        u, r, Kr, p, Np, before, going, count = carry
        Nr = N(r, Kr)
        parts = (
            sums(a * Ka, Ka * Na, a * a) for a, Ka, Na in zip(*map(jax.tree.leaves, (r, Kr, Nr)), strict=True)
        )
        squares, energy, whole = map(sum, zip(*parts, strict=True))
        # Past the second test, what is left of r is in the null space.
        going &= (squares > goal + rounding * whole) & (energy > 4 * rounding * squares)
        beta = jnp.where(going, energy / before, 0)
        p, Np = _add(r, beta, p), _add(Nr, beta, Np)
        KNp = K(Np)
        curvature = dot(Np, KNp)
        going &= curvature > 0
        alpha = jnp.where(going, energy / curvature, 0)
        return _add(u, alpha, p), _add(r, -alpha, Np), _add(Kr, -alpha, KNp), p, Np, energy, going, count + 1

    zero = tree_map(jnp.zeros_like, b)
    start = (zero, b, Kb, zero, zero, jnp.ones_like(goal), jnp.array(True), 0)
    limit = min(200 + 50 * size, 50_000)
    u, *_, energy, going, _ = lax.while_loop(lambda c: any_in_batch(c[6]) & (c[7] < limit), step, start)
    return tree_map(lambda leaf: jnp.where(going | jnp.isnan(energy), jnp.nan, leaf * unit), u)


class _System(eqx.Module):
    """The linear system, less the block `pivot`: one exact projection, whose equation is solved by hand."""

    blocks: tuple[Block, ...]
    J: list[Callable[[Array], Array]]
    pivot: tuple[Block, Callable[[Array], Array]] | None
    reduction: Reduction | None

    def K(self, u: Duals) -> Duals:
        return [v - J(v) for J, v in zip(self.J, u, strict=True)]

    def adjoint(self, y: Duals) -> Array:
        return functools.reduce(jnp.add, map(Block.adjoint, self.blocks, y))

    def pivot_dual(self, v: Any, w: Array) -> Array:
        """The pivot's K u, given its right-hand side v and the other blocks' w = Lᵀ K u."""
        assert self.pivot is not None
        u = v - self.pivot[0].apply(w)
        return u - self.pivot[1](u)

    def N(self, u: Duals, Ku: Duals) -> Duals:
        w = self.adjoint(Ku)
        if self.pivot is not None:
            w += self.pivot[0].adjoint(self.pivot_dual(0, w))
        return [v - Kv + block.apply(w) for block, v, Kv in zip(self.blocks, u, Ku, strict=True)]

    def _up_to_K(self, b: Duals) -> Duals:
        if (r := self.reduction) is None:
            return _least_squares(self.N, self.K, b)
        # For polyhedra K marks the active rows. With the equalities removed, only their Gram matrix is left.
        (on_equalities, on_rows), mask = r.split(b), r.split(self.K(tree_map(jnp.ones_like, b)))[1]
        nu = r.merge(on_equalities)
        rhs = mask * (on_rows * r.scale - jnp.inner(nu, r.H))
        return r.duals(nu, _least_squares(lambda v, _: mask * r.gram(v), lambda v: v, rhs), b)

    @precise
    def solve(self, b: Duals) -> Duals:
        """N u = b. What the first solve leaves lies in the null space of K, where N is the identity."""
        u = self._up_to_K(b)
        left = _add(b, -1, self.N(u, self.K(u)))
        return _add(u, 1, _add(left, -1, self.K(left)))

    @precise
    def solve_transposed(self, b: Duals) -> Duals:
        """Nᵀ u = b, as u = b + K t with N t = (I − L Lᵀ) b."""
        return _add(b, 1, self.K(self._up_to_K(_add(b, -1, self.N(b, b)))))


@eqx.filter_custom_jvp
def _attach(problem: Problem, x: Array, y: Duals, reduction: Reduction | None) -> tuple[Array, Duals]:
    return x, y


@_attach.def_jvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    problem, _, _, reduction = primals
    x, y = _attach(*primals)  # not the arguments themselves, so that second derivatives see them move
    z = tree_map(jnp.add, problem.apply(x), y)

    def parts(problem: Problem) -> tuple[Array, Duals, Duals]:
        return problem.d - problem.adjoint(y), problem.apply(x), problem.project(z)

    values, moved = eqx.filter_jvp(parts, (problem,), (tangents[0],))
    b, a, p = tree_map(lambda value, t: jnp.zeros_like(value) if t is None else t, values, moved)
    v = tree_map(lambda Lb, a, p: Lb + a - p, problem.apply(b + problem.adjoint(p)), a, p)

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

    def tiled(method: Any) -> Any:
        lanes = lanes_for(entries(problem.blocks), 32 if reduction is None else 128)
        return lambda _, rhs: in_tiles(method, lanes, system, rhs)

    Ku, w = [], jnp.zeros_like(x)
    if blocks:
        solvers = tiled(_System.solve), tiled(_System.solve_transposed)
        Ku = system.K(lax.custom_linear_solve(lambda u: system.N(u, system.K(u)), v, *solvers))
        w = system.adjoint(Ku)
    if k is not None:
        Ku.insert(k, system.pivot_dual(own, w))
    dy = tree_map(jnp.subtract, Ku, p)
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

    x, y = select(solved, (x, y), tree_map(jnp.zeros_like, (x, y)))
    return _attach(tree_map(tame, problem), x, y, constant(factors))[0]
