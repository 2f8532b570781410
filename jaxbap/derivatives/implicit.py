"""Implicit derivatives: of the solution, whatever loop found it.

At the solution x = d − Lᵀy and Lx = P(z), where z = Lx + τy for any τ > 0. For a soft set, P is the proximal
map of its cost, and τ is 1. Let J be the Jacobian of P at z, and K = I − J. Let b, a and p be the tangents of
d − Lᵀy, Lx and P(z) in the parameters alone. Then dx and the tangent u of z solve

    dx + Lᵀ K u / τ = b + Lᵀp / τ,      J u − L dx = a − p,      and τ dy = K u − p.

The system is singular where the duals are not unique, but dx is the same for every solution.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.derivatives.linearised import Linearised
from jaxbap.numerics import constant, eps, is_real, linear_solve, precise, select, tree_map
from jaxbap.problem.coordinates import Coordinates, MeasuredSets
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.tolerance import Tolerance


class Solved(NamedTuple):
    """A solution in the user's terms, and what was found on the way that its derivative can use."""

    x: Array
    duals: Duals
    converged: Array
    reach: Array
    factors: Any
    band: Any


@eqx.filter_custom_jvp
def _solution(problem: Problem, x: Array, y: Duals, solved: Solved) -> tuple[Array, Duals]:
    return x, y


@_solution.def_jvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    problem, _, _, solved = primals
    x, y = _solution(*primals)  # not the arguments themselves, so that second derivatives see them move
    system, z = Linearised.at(problem, x, y, solved.converged, solved.factors, solved.band)

    def parts(problem: Problem) -> tuple[Array, Duals, Duals]:
        return problem.d - problem.adjoint(y), problem.apply(x), problem.prox(z)

    values, moved = eqx.filter_jvp(parts, (problem,), (tangents[0],))
    b, a, p = tree_map(lambda value, t: jnp.zeros_like(value) if t is None else t, values, moved)
    b += problem.adjoint(system.over_tau(p))
    dx, u = linear_solve(
        system.product, (b, tree_map(jnp.subtract, a, p)), system.solve, system.solve_transposed
    )
    return (x, y), (dx, system.over_tau(tree_map(jnp.subtract, system.K(u), p)))


def _tamed(problem: Problem) -> Problem:
    """With finite parameters, so that a zero cotangent adds exactly zero to their gradients."""
    big = float(jnp.finfo(problem.d.dtype).max) ** 0.4

    def tame(leaf: Array) -> Array:
        return jnp.where(
            jnp.isfinite(leaf), leaf, jnp.nan_to_num(lax.stop_gradient(leaf), posinf=big, neginf=-big)
        )

    return tree_map(lambda leaf: tame(leaf) if is_real(leaf) else leaf, problem)


@eqx.filter_custom_jvp
def differentiable(point: Array, sets: MeasuredSets, solved: Solved) -> Array:
    """`solved.x`, with the derivatives of the projection of `point`. They are zero unless it converged."""
    return solved.x


@differentiable.def_jvp
@precise
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    solved = constant(primals[2])

    def through_coordinates(point: Array, sets: MeasuredSets) -> Array:
        coordinates = Coordinates(point, sets, solved.reach)
        problem, fixed = _tamed(coordinates.problem(Tolerance(0, 0), eps(point))), constant(coordinates)
        inner = fixed.inner_point(solved.x), fixed.inner_duals(solved.duals)
        inner = select(solved.converged, inner, tree_map(jnp.zeros_like, inner))
        return jnp.where(solved.converged, coordinates.point(_solution(problem, *inner, solved)[0]), 0)

    dx = eqx.filter_jvp(through_coordinates, primals[:2], tangents[:2])[1]
    return differentiable(*primals), jnp.zeros_like(solved.x) if dx is None else dx
