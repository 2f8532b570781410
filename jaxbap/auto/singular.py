"""The interior-point method under a semidefinite metric, where x need not be unique, nor exist.

The gap no longer bounds the error in x. So an iterate is judged by how nearly it is feasible, how nearly its
multipliers balance the gradient, and by the gap beside the objective.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxbap.auto.interior.state import (
    MOST_IDLE_STEPS,
    SIDES,
    VIOLATIONS,
    Candidate,
    Linearised,
    PathState,
    Prediction,
    Variables,
    both_sides,
)
from jaxbap.auto.interior_point import InteriorPoint
from jaxbap.linalg import hessian
from jaxbap.numerics import dot, length, nonzero, select
from jaxbap.problem.block import flatten
from jaxbap.problem.problem import Duals
from jaxbap.problem.regularisation import regularisation
from jaxbap.problem.scaled import LEAST_ANSWER, ScaledProblem
from jaxbap.solvers.base import Residuals

_LEAST_SHARE = 1e-3  # of the terms that they are summed from: the least that the objective and gradient count
_SHARPER = 1e-3  # times the tolerance: the residuals that are aimed for, since x may be off by their root
_PATIENCE = 4  # steps without a better answer, once one is within the tolerance
_TILT = 1e-7  # up to which a direction counts as flat in the metric, and as inside each set
_ROUNDINGS = 4  # of the metric's diagonal: a curvature below this may be 0 in the user's own numbers
_LEAST_FALL = 1e-5  # of the gradient's length: how steeply the objective must fall along it
_DAMPING, _MOST_DAMPING = 10.0, 1e4  # factors on the regularisation, after a factorisation has broken down


class _Memory(NamedTuple):
    damping: Array  # the factor on the regularisation
    distance: Array  # of the Newton step from the best answer, in the metric
    has_ray: Array  # then the objective is dropped, and the steps only look for a feasible point
    unbounded: Array


def _extent(x: Array) -> Array:
    return jnp.maximum(jnp.abs(x).max(), LEAST_ANSWER)


def _sharp_aim(problem: ScaledProblem, x: Array) -> Array:
    return _SHARPER * problem.tolerance.aimed.at(problem.norm(x))


def _step_as_error(problem: ScaledProblem, x: Array, dx: Array) -> Array:
    """Newton's step, as an error that meets the aim a when the step does: 2a‖dx‖ / (a + ‖dx‖).

    Small residuals are not enough for a derivative. If only a small multiplier g holds x on a cone, x is off
    by as much as √(gap / g), and its derivative by that over g. The step shows this. But where x is not
    unique the step may never shrink, so it counts for at most 2a, which is well within the tolerance.
    """
    aim, step = _sharp_aim(problem, x), length(dx)
    return 2 * aim * step / (aim + step)


class SingularInteriorPoint(InteriorPoint):
    def init(self, problem: ScaledProblem, y: Duals | None) -> PathState:
        """Duals give no x here, so they are of no use."""
        return self.start(problem, None, 1.0)

    def start(self, problem: ScaledProblem, y: Duals | None, least: Any) -> PathState:
        state, one, no = super().start(problem, y, least), jnp.ones_like(problem.d[0]), jnp.array(False)
        best = state.best._replace(error=jnp.inf * one)
        return state._replace(best=best, memory=_Memory(one, jnp.inf * one, has_ray=no, unbounded=no))

    def _regularisation(self, problem: ScaledProblem, state: PathState) -> tuple[Any, Any]:
        delta, rho = regularisation(problem.metric, problem.d)
        return delta * state.memory.damping, rho * state.memory.damping

    def _descent(self, problem: ScaledProblem, state: PathState) -> Array:
        return jnp.where(state.memory.has_ray, 0, problem.descent(state.variables.x))

    def _answer(
        self, problem: ScaledProblem, state: PathState, system: Linearised, prediction: Prediction, *_: Any
    ) -> Candidate:
        """The iterate itself. Its error is the largest of its relative residuals, as a length."""
        v, H = state.variables, problem.metric.H
        assert problem.Hd is not None
        x, y, extent = v.x, self.constraints.y(v), _extent(v.x)
        Hx, curvature = hessian.times(H, x), hessian.diagonal(H).max()

        # Primal: the rows' residuals, beside x.
        infeasible = jnp.abs(system.infeasibility).max(initial=0)
        primal = infeasible / extent

        # Dual: Hd − Hx − Lᵀy, beside the largest of those three.
        forces = jnp.abs(jnp.stack([problem.Hd, Hx, system.normal])).max()
        forces = jnp.maximum(forces, _LEAST_SHARE * jnp.maximum(curvature * extent, 1))
        dual = jnp.abs(system.imbalance).max() / forces

        # The objective is off by the gap, and by the work of the multipliers on the residuals.
        quadratic = dot(x, Hx / 2 - problem.Hd) + problem.metric.length(problem.d) ** 2 / 2
        objective = quadratic + self._soft_cost(v)
        terms = dot(jnp.abs(x), jnp.abs(Hx) + jnp.abs(problem.Hd)) + _LEAST_SHARE * forces * extent
        excess = v.gap + jnp.abs(dot(system.imbalance, x)) + jnp.abs(dot(system.infeasibility, y))
        gap = excess / jnp.maximum(jnp.abs(objective), _LEAST_SHARE * terms)

        error = jnp.stack([primal, dual, gap]).max() * problem.norm(x)
        if problem.needs_active_set and self.constraints.cones:
            error = jnp.maximum(error, _step_as_error(problem, x, prediction.step.x))
        return Candidate(x, y, state.anchors, infeasible, jnp.where(state.memory.has_ray, jnp.inf, error))

    def _soft_cost(self, v: Variables) -> Any:
        """Σ cap · violation + ½ Σ compliance · y²."""
        c = self.constraints
        linear = (
            0 if c.caps is None else jnp.sum(jnp.where(c.paired[VIOLATIONS], c.caps * v.s[VIOLATIONS], 0))
        )
        return linear + jnp.sum(c.compliance * v.y**2) / 2

    def _is_ray(self, problem: ScaledProblem, state: PathState, direction: Array) -> Array:
        """Whether the objective falls without end along u, while it leaves no set: Hu = 0 and ⟨Hd, u⟩ > 0."""
        c, H = self.constraints, problem.metric.H
        u, weights = direction / nonzero(length(direction)), hessian.diagonal(H)
        negligible = _TILT**2 * weights.max() + _ROUNDINGS * problem.rounding * dot(weights, u**2)
        flat = dot(u, hessian.times(H, u)) <= negligible

        rates, unmet, images = c.rates(u)
        excess = jnp.maximum(both_sides(rates), 0) * (c.paired[SIDES] | c.equal)
        fall = dot(problem.Hd, u)
        if c.caps is not None:  # a soft row may be left, at a price
            fall -= jnp.sum(jnp.where(c.paired[VIOLATIONS], c.caps * excess, 0))
            excess *= ~c.paired[VIOLATIONS]
        outside = [cone.outside(image) for cone, image in zip(c.cones, images, strict=True)]
        inside = flatten([excess, jnp.abs(unmet), *outside], u.dtype).max(initial=0) <= _TILT
        for f, anchor in zip(c.smooth, state.anchors, strict=True):
            inside &= f.recedes(state.variables.x, anchor, u, _TILT)
        return flat & inside & (fall > _LEAST_FALL * length(problem.Hd))

    def _reviewed(
        self,
        problem: ScaledProblem,
        before: PathState,
        after: PathState,
        system: Linearised,
        prediction: Prediction,
    ) -> PathState:
        """Take up a breakdown, a better answer, or a ray."""
        (damping, distance, had_ray, _), dx = before.memory, prediction.step.x
        aimed = problem.tolerance.aimed

        # An age that jumps to the most shows a breakdown. Try that step again, with more regularisation.
        broken = (after.age >= MOST_IDLE_STEPS) & (before.age + 1 < MOST_IDLE_STEPS) & ~after.infeasible
        retry = broken & (damping < _MOST_DAMPING)
        age = jnp.where(retry, before.age + 1, after.age)
        patient = (age < _PATIENCE) | (after.best.error > aimed.at(problem.norm(after.best.x)))

        # A ray proves the problem unbounded only with a feasible point. The search for one starts afresh.
        has_ray = had_ray | self._is_ray(problem, before, dx)
        infeasibility = jnp.abs(system.infeasibility).max(initial=0)
        feasible = infeasibility <= _SHARPER * aimed.at(_extent(before.variables.x))
        memory = _Memory(
            damping=jnp.where(retry, _DAMPING * damping, damping),
            distance=jnp.where(after.best.error < before.best.error, problem.metric.length(dx), distance),
            has_ray=has_ray,
            unbounded=had_ray & feasible,
        )
        after = after._replace(age=jnp.where(patient, age, MOST_IDLE_STEPS), memory=memory)
        return select(has_ray & ~had_ray, self.init(problem, None)._replace(memory=memory), after)

    def residuals(self, problem: ScaledProblem, state: PathState) -> Residuals:
        now, (_, distance, _, unbounded) = super().residuals(problem, state), state.memory
        aimed = problem.tolerance.aimed.at(problem.norm(state.best.x))
        settled = (state.best.error <= _sharp_aim(problem, state.best.x)) & (distance <= aimed)
        return now._replace(settled=settled, unbounded=unbounded, ended=now.ended | unbounded)
