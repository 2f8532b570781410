"""Implicit derivatives: of the solution, whatever loop found it.

At the solution W(x − point) + linear + Lᵀy = 0 and Lx = P(z), where z = Lx + Ty for a positive diagonal T.
For a soft set, P is the proximal map of its cost. Let J be the Jacobian of P at z, and K = I − J. Let −b, a
and p be the tangents of the first equation, of Lx and of P(z) in the parameters alone. Then dx and the
tangent u of z solve

    W dx + Lᵀ T⁻¹K u = b + LᵀT⁻¹p,      J u − L dx = a − p,      and T dy = K u − p.

The system is singular where the duals are not unique, but dx is the same for every solution. All of this is
in the user's units; `system` solves in the solvers'.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.deferred import deferred
from jaxbap.auto.prepare import Known
from jaxbap.auto.select import derivative_uses_pieces
from jaxbap.derivatives.system import Linearisation, linearise, solve_system
from jaxbap.numerics import constant, in_precision, is_real, linear_solve, precise, replaced, select, tree_map
from jaxbap.problem.problem import Constraint, Duals, Problem
from jaxbap.problem.scaling import takes_gains
from jaxbap.problem.structure import Structure
from jaxbap.sets.base import Form
from jaxbap.sets.maps import apply

Sides = tuple[Array, Duals]


class Solved(NamedTuple):
    x: Array
    duals: Duals
    clipped: Array  # what the point's huge entries were replaced by, and NaN for the others
    converged: Array
    known: Known
    smoothing: Any


def filled_jvp(fn: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    """Tangents that are None go in, and zeros come out."""
    values, moved = eqx.filter_jvp(fn, primals, tangents)
    return values, tree_map(lambda v, t: jnp.zeros_like(v) if t is None and is_real(v) else t, values, moved)


def as_solved(problem: Problem, solved: Solved) -> Problem:
    """With huge entries clipped, and finite parameters, whose gradients a zero cotangent leaves zero."""
    huge = ~jnp.isnan(solved.clipped)
    linear = None if problem.linear is None else jnp.where(huge, 0, problem.linear)
    problem = replaced(
        problem, point=jnp.where(huge, solved.clipped, problem.point), linear=linear, stacks=()
    )
    big = float(jnp.finfo(problem.point.dtype).max) ** 0.4

    def finite(leaf: Array) -> Array:
        return jnp.where(
            jnp.isfinite(leaf), leaf, jnp.nan_to_num(lax.stop_gradient(leaf), posinf=big, neginf=-big)
        )

    return tree_map(lambda leaf: finite(leaf) if is_real(leaf) else leaf, problem)


def _prox(problem: Problem, c: Constraint, z: Array, T: Array, factors: Any) -> Array:
    """For one constraint, in the metric T⁻¹."""

    def member(form: Form, z: Array, T: Array, factors: Any) -> Array:
        core = form.core._prepared(form.core._factorise() if factors is None else factors)
        if form.entrywise or not takes_gains(c, problem):
            p = core._project(z)
        else:
            p = core._project(z, None, T / T.max())
        if form.penalty is None:
            return p
        return z - form.penalty.kept(z - p, 1 / (T if form.entrywise else T.max()))

    return c.map(member, z, T, factors)


class _Conditions(eqx.Module):
    """Those of optimality, for one problem."""

    problem: Problem

    def apply(self, x: Array) -> Duals:
        """Lx, with no offset."""
        x = x.reshape(self.problem.layout.shape)
        return [c.map(lambda form: apply(form.maps, x)) for c in self.problem.constraints]

    def adjoint(self, y: Duals) -> Array:
        return jax.vjp(self.apply, jnp.zeros_like(self.problem.point))[1](y)[0]

    def stationarity(self, x: Array, y: Duals) -> Array:
        linear = 0 if self.problem.linear is None else self.problem.linear
        return self.problem.times_metric(x - self.problem.point) + linear + self.adjoint(y)

    def images(self, x: Array) -> Duals:
        return [c.apply(x.reshape(self.problem.layout.shape)) for c in self.problem.constraints]

    def prox(self, z: Duals, at: Linearisation, factors: Any) -> Duals:
        return [
            _prox(self.problem, *each)
            for each in zip(self.problem.constraints, z, at.steps, factors, strict=True)
        ]


@eqx.filter_custom_jvp
def _solution(view: Problem, x: Array, y: Duals, given: Any, structure: Structure) -> Sides:
    return x, y


@_solution.def_jvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    view, _, _, (problem, at, solved), structure = primals
    x, y = _solution(*primals)  # not the arguments themselves, so that second derivatives see them move
    conditions, T, factors = _Conditions(view), at.steps, _known_factors(view, solved.known)
    moving = tree_map(lambda Lx, T, y: Lx + T * y, conditions.images(x), T, y)
    z = tree_map(lambda z, moving: z + (moving - lax.stop_gradient(moving)), at.z, moving)
    J = jax.linearize(lambda z: conditions.prox(z, at, factors), z)[1]

    def parts(conditions: _Conditions) -> tuple[Array, Duals, Duals]:
        return -conditions.stationarity(x, y), conditions.images(x), conditions.prox(z, at, factors)

    def over_T(u: Duals) -> Duals:
        return tree_map(jnp.divide, u, T)

    def product(unknowns: Sides) -> Sides:
        dx, u = unknowns
        Ku = tree_map(jnp.subtract, u, Ju := J(u))
        return view.times_metric(dx) + conditions.adjoint(over_T(Ku)), tree_map(
            jnp.subtract, Ju, conditions.apply(dx)
        )

    def reduced(b: Array, c: Duals) -> Sides:
        """The dx and v with W dx + Lᵀv = b and K (L dx + c) = J T v."""
        return deferred(functools.partial(solve_system, structure), (problem, solved.known, at, b, c), (b, c))

    def solve(sides: Sides) -> Sides:
        dx, v = reduced(*sides)
        return dx, tree_map(lambda Ldx, c, T, v: Ldx + c + T * v, fixed.apply(dx), sides[1], T, v)

    def solve_transposed(sides: Sides) -> Sides:
        g, h = sides
        dx, v = reduced(g + fixed.adjoint(h), tree_map(lambda T, h: -T * h, T, h))
        return dx, tree_map(jnp.subtract, h, v)

    fixed, (b, a, p) = constant(conditions), filled_jvp(parts, (conditions,), (_Conditions(tangents[0]),))[1]
    dx, u = linear_solve(
        product, (b + conditions.adjoint(over_T(p)), tree_map(jnp.subtract, a, p)), solve, solve_transposed
    )
    return (x, y), (dx, over_T(tree_map(lambda u, Ju, p: u - Ju - p, u, J(u), p)))


def _known_factors(view: Problem, known: Known) -> list[Any]:
    """The cores' own, if the host has them in the working precision."""
    for preparation, scaling in zip(known.preparations, known.scalings, strict=True):
        if (
            preparation.factor is None
            and not any(a.dtype == jnp.uint32 for a in jax.tree.leaves(scaling) if eqx.is_array(a))
            and len(scaling.rows) == len(view.constraints)
        ):
            return [in_precision(rows.factors, view.point.dtype) for rows in scaling.rows]
    return [None] * len(view.constraints)


def tangents_at(structure: Structure, problem: Problem, change: Problem, solved: Solved) -> Sides:
    """Those of x and the duals. They are zero unless the solve converged."""
    pieces = derivative_uses_pieces(structure)
    x, y = select(solved.converged, solved[:2], tree_map(jnp.zeros_like, solved[:2]))
    given = constant(problem)
    y = given.split(y) if pieces else y
    at = deferred(
        functools.partial(linearise, structure),
        (given, solved.known, x, y, solved.converged),
        Linearisation(x, y, y, x[0], solved.converged),
    )

    def solution(problem: Problem) -> Sides:
        problem = as_solved(problem, solved)
        view = problem.in_pieces() if pieces else problem
        found, duals = _solution(view, x, y, (given, at, solved), structure)
        sides = found, problem.merge(duals) if pieces else duals
        return select(solved.converged, sides, tree_map(jnp.zeros_like, sides))

    return filled_jvp(solution, (problem,), (change,))[1]
