"""Train a network through the projection layer, to minimise a convex quadratic under the dc3 constraints."""

from typing import Any, NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxbap as bap
from benchmarks.workloads import dc3


class Result(NamedTuple):
    violation: float  # the worst on unseen inputs
    objective: float  # the mean on unseen inputs
    exact: float  # the mean of the true minima


def train(n: int = 100, steps: int = 3000, width: int = 200, unseen: int = 256, seed: int = 0) -> Result:
    rng, (equalities, inequalities) = np.random.default_rng(seed + 1), dc3(seed, 1, n).sets
    A, G, h = equalities.A, inequalities.A, inequalities.b
    q, p = rng.uniform(0.1, 1, n), rng.uniform(0, 1, n)

    def answer(network: Any, b: Any) -> Any:
        return bap.Projection([bap.Affine(A, b), inequalities])(network(b))

    def loss(network: Any, inputs: Any) -> Any:
        X = jax.vmap(lambda b: answer(network, b))(inputs)
        return jnp.mean(X**2 @ q / 2 + X @ p), X

    network = eqx.nn.MLP(len(A), n, width, depth=2, key=jax.random.key(seed))
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))
    state = optimiser.init(eqx.filter(network, eqx.is_array))

    @eqx.filter_jit
    def step(network: Any, state: Any, inputs: Any) -> Any:
        (objective, X), grads = eqx.filter_value_and_grad(loss, has_aux=True)(network, inputs)
        updates, state = optimiser.update(grads, state)
        return eqx.apply_updates(network, updates), state, objective, X

    for _ in range(steps):
        network, state, _, _ = step(network, state, rng.uniform(-1, 1, (unseen, len(A))))

    inputs = rng.uniform(-1, 1, (unseen, len(A)))
    _, _, objective, X = step(network, state, inputs)
    x, b, minima = cp.Variable(n), cp.Parameter(len(A)), []
    problem = cp.Problem(cp.Minimize(q @ x**2 / 2 + p @ x), [A @ x == b, G @ x <= h])
    for b.value in inputs:
        minima.append(problem.solve(cp.CLARABEL))
    violation = max(np.abs(X @ A.T - inputs).max(), (X @ G.T - h).max())
    return Result(float(violation), float(objective), float(np.mean(minima)))


def main() -> None:
    result = train()
    print(
        f"worst violation {result.violation:.1e}; mean objective {result.objective:.4f}, against Clarabel's "
        f"{result.exact:.4f}: {abs(result.objective / result.exact - 1):.4%} above"
    )
