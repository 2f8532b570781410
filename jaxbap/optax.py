"""Keep an Optax optimiser's parameters in an intersection."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxbap.api import Sets, solve
from jaxbap.engine.one_point import answer
from jaxbap.errors import checked
from jaxbap.inputs import Layout
from jaxbap.numerics import nonzero, norm, tree_map
from jaxbap.problem.stacks import as_sets
from jaxbap.solvers.base import Solver
from jaxbap._jax.modes import standard_modes
from jaxbap.training.rounding import updates_towards

# The least length of the gradient mapping's step, as a share of the parameters' norm. A longer one biases
# noisy gradients near the boundary; a shorter one magnifies the projection's error.
_PROBE = 0.1


class ConstrainState(NamedTuple):
    duals: list[Any]  # of the last projection: the warm start of the next
    steps: jax.Array  # that it took


class ProjectedState(NamedTuple):
    inner: optax.OptState  # of the wrapped optimiser
    gradient: ConstrainState  # of the projection in the gradient mapping
    step: ConstrainState  # of the projection after the step


def _weights(params: Any) -> Any:
    """The floating leaves. Python floats count, except among a model's functions and flags."""
    plain = all(eqx.is_array(leaf) or isinstance(leaf, float) for leaf in jax.tree.leaves(params))
    return eqx.filter(tree_map(jnp.asarray, params) if plain else params, eqx.is_inexact_array)


def _only(like: Any, tree: Any) -> Any:
    """`tree`, with None wherever `like` has it."""
    return tree_map(lambda a, leaf: None if a is None else leaf, like, tree, is_leaf=lambda a: a is None)


def _updated(params: Any, updates: Any, name: str) -> Any:
    """The weights that have an update: a model may be passed whole."""
    if params is None:
        raise ValueError(f"{name} needs params: call update(grads, state, params)")
    return _weights(_only(updates, params))


class _Projector(NamedTuple):
    """A projection that starts from the duals of the one before."""

    sets: Any
    solver: Solver | None
    throw: bool

    def init(self, weights: Any) -> ConstrainState:
        duals = jax.eval_shape(lambda weights: solve(weights, self.sets, self.solver).duals, weights)
        return ConstrainState(tree_map(jnp.zeros_like, duals), jnp.zeros((), jnp.int32))

    def __call__(self, point: Any, state: ConstrainState) -> tuple[Any, ConstrainState]:
        solution = solve(point, self.sets, self.solver, init=state.duals)
        x = checked(answer(solution, False), self.sets, Layout.of(point).dtype) if self.throw else solution.x
        return x, ConstrainState(solution.duals, solution.steps)

    def land(self, weights: Any, updates: Any, state: ConstrainState) -> tuple[Any, ConstrainState]:
        """The updates that lead to the projection of where `updates` lead."""
        moved = tree_map(lambda w, u: (w + u).astype(w.dtype), weights, _only(weights, updates))
        x, state = self(moved, state)
        return eqx.combine(updates_towards(x, weights, self.sets), updates), state


def constrain(
    sets: Sets, solver: Solver | None = None, *, throw: bool = True
) -> optax.GradientTransformation:
    """Change updates so that they land on the projection of the updated parameters. Chain it last.

    That finds the constrained minimum after SGD, with or without momentum. After an optimiser that scales
    each entry by itself, such as Adam, it keeps the constraints but stops at a wrong point: use `projected`.

    The sets see all parameters as one vector; `On` picks leaves. A projection that fails raises, as in
    `project`. With `throw=False` it gives its last iterate, which is NaN if an update is not finite.

    >>> import optax
    >>> optimiser = optax.chain(optax.sgd(1.0), bap.optax.constrain(bap.Box(0, 1)))
    >>> params = {"w": jnp.array([0.5, 0.5])}
    >>> updates, state = optimiser.update({"w": jnp.array([2.0, -0.25])}, optimiser.init(params), params)
    >>> optax.apply_updates(params, updates)["w"].tolist()
    [0.0, 0.75]
    """
    project = _Projector(as_sets(sets), solver, throw)

    def init(params: Any) -> ConstrainState:
        return project.init(_weights(params))

    def update(updates: Any, state: ConstrainState, params: Any = None) -> tuple[Any, ConstrainState]:
        with standard_modes(updates):
            return project.land(_updated(params, updates, "constrain"), updates, state)

    return optax.GradientTransformation(init, update)


def _length(tree: Any) -> Array:
    return norm(jnp.stack([norm(jnp.abs(leaf)) for leaf in jax.tree.leaves(tree)]))


def _gradient_mapping(
    project: _Projector, w: Any, g: Any, step: Any, state: ConstrainState
) -> tuple[Any, ConstrainState]:
    """(w − P(w − ηg))/η, which for any η > 0 is zero just at the constrained stationary points.

    ηg is at least as long as the optimiser's own `step`, or else that would overshoot the boundary.
    """
    w, g, step = Layout.of(w).cast((w, g, step))
    slope = nonzero(lax.stop_gradient(_length(g)))
    reach = nonzero(lax.stop_gradient(jnp.maximum(_PROBE * _length(w), _length(step))))
    z = tree_map(lambda w, g: w - reach * (g / slope), w, g)
    x, state = project(z, state)
    # Both in units of ‖g‖. An entry that no set moves keeps its gradient, to the last digit.
    mapped = tree_map(lambda w, g, z, x: jnp.where(x == z, g / slope, (w - x) / reach), w, g, z, x)
    # It is longer than g only from outside the sets, where Adam would long remember its size.
    scale = slope / lax.stop_gradient(jnp.maximum(1, _length(mapped)))
    return tree_map(lambda leaf: scale * leaf, mapped), state


def projected(
    optimizer: optax.GradientTransformation, sets: Sets, solver: Solver | None = None, *, throw: bool = True
) -> optax.GradientTransformationExtraArgs:
    """`optimizer`, with parameters that stay in `sets` and come to rest at a constrained stationary point.

    The optimiser gets the gradient mapping (w − P(w − ηg))/η in place of the gradient g, and its step is
    projected. So an update takes two projections. The other arguments are those of `constrain`.

    >>> import optax
    >>> optimiser = bap.optax.projected(optax.sgd(0.5), bap.Simplex())
    >>> w = jnp.array([0.5, 0.5])
    >>> updates, state = optimiser.update(jnp.array([1.0, 0.0]), optimiser.init(w), w)
    >>> optax.apply_updates(w, updates).round(4).tolist()
    [0.25, 0.75]
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an Optax optimiser, such as optax.adam(1e-3), not {optimizer!r}")
    inner, project = optax.with_extra_args_support(optimizer), _Projector(as_sets(sets), solver, throw)

    def init(params: Any) -> ProjectedState:
        weights = _weights(params)
        widened = Layout.of(weights).cast(weights)  # as the gradient mapping sees them
        return ProjectedState(inner.init(params), project.init(widened), project.init(weights))

    def update(
        grads: Any, state: ProjectedState, params: Any = None, **extra: Any
    ) -> tuple[Any, ProjectedState]:
        weights = _updated(params, grads, "projected")
        trial, _ = inner.update(grads, state.inner, params, **extra)
        with standard_modes(grads):
            g = tree_map(jnp.asarray, _only(weights, grads))
            mapped, gradient = _gradient_mapping(project, weights, g, _only(weights, trial), state.gradient)
            mapped = eqx.combine(tree_map(lambda new, old: new.astype(old.dtype), mapped, g), grads)
        updates, inner_state = inner.update(mapped, state.inner, params, **extra)
        with standard_modes(grads):
            updates, step = project.land(weights, updates, state.step)
        return updates, ProjectedState(inner_state, gradient, step)

    return optax.GradientTransformationExtraArgs(init, update)
