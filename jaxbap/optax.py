"""Keep an Optax optimiser's parameters in an intersection."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jaxbap.api import Sets, solve
from jaxbap.engine.one_point import answer
from jaxbap.errors import checked
from jaxbap.inputs import Layout
from jaxbap.numerics import tree_map
from jaxbap.problem.stacks import as_sets
from jaxbap.solvers.base import Solver


class ConstrainState(NamedTuple):
    duals: list[Any]  # of the last projection: the warm start of the next
    steps: jax.Array  # that it took


def constrain(sets: Sets, solver: Solver | None = None) -> optax.GradientTransformation:
    """Change updates so that they land on the projection of the updated parameters. Chain it last.

    The sets see all parameters as one vector; `On` picks leaves. A projection that fails raises, as in
    `project`.

    >>> import optax
    >>> optimiser = optax.chain(optax.sgd(1.0), bap.optax.constrain(bap.Box(0, 1)))
    >>> params = {"w": jnp.array([0.5, 0.5])}
    >>> updates, state = optimiser.update({"w": jnp.array([2.0, -0.25])}, optimiser.init(params), params)
    >>> optax.apply_updates(params, updates)["w"].tolist()
    [0.0, 0.75]
    """
    sets = as_sets(sets)

    def init(params: Any) -> ConstrainState:
        duals = jax.eval_shape(lambda params: solve(params, sets, solver).duals, params)
        return ConstrainState(tree_map(jnp.zeros_like, duals), jnp.zeros((), jnp.int32))

    def update(updates: Any, state: ConstrainState, params: Any = None) -> tuple[Any, ConstrainState]:
        if params is None:
            raise ValueError("constrain needs params: call update(grads, state, params)")
        solution = solve(optax.apply_updates(params, updates), sets, solver, init=state.duals)
        x = checked(answer(solution, whole=False), sets, Layout.of(params).dtype)
        return tree_map(jnp.subtract, x, params), ConstrainState(solution.duals, solution.steps)

    return optax.GradientTransformation(init, update)
