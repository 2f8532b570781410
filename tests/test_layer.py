"""The layer in Equinox and Flax models, and the Optax transformation."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbap as bap
from benchmarks.models import reference
from benchmarks.training import train

rng = np.random.default_rng(14)
A, X, TARGET = rng.normal(size=(2, 5)), rng.normal(size=(16, 3)), rng.normal(size=(16, 5))
SETS = [bap.Affine(jnp.asarray(A), jnp.array([0.2, 0.1])), bap.Box(-0.7, 0.7)]


def fit(params, predict):
    """Train with weight decay, which would move the sets if they were parameters."""
    optimiser = optax.adamw(0.03, weight_decay=0.1)

    def loss(params):
        return jnp.mean(((Y := predict(params)) - TARGET) ** 2), Y

    @jax.jit
    def step(params, state):
        (value, Y), grads = jax.value_and_grad(loss, has_aux=True)(params)
        updates, state = optimiser.update(grads, state, params)
        return optax.apply_updates(params, updates), state, value, Y

    state, values = optimiser.init(params), []
    program = str(step.trace(params, state).jaxpr)
    assert not any(name in program for name in ("cholesky", "svd", "eigh"))
    for _ in range(60):
        params, state, value, Y = step(params, state)
        values.append(value)
    assert values[-1] < 0.9 * values[0]
    np.testing.assert_allclose(Y @ A.T, [[0.2, 0.1]] * 16, atol=1e-8)
    assert abs(Y).max() <= 0.7 + 1e-8


def test_in_an_equinox_model():
    model = eqx.nn.Sequential([eqx.nn.Linear(3, 5, key=jax.random.key(0)), bap.Projection(SETS)])
    fit(model, lambda model: jax.vmap(model)(X))


def test_in_a_flax_model():
    class Model(nn.Module):
        layer: bap.Projection

        @nn.compact
        def __call__(self, x):
            return jax.vmap(self.layer)(nn.Dense(5)(x))

    model = Model(bap.Projection(SETS))
    fit(jax.jit(model.init)(jax.random.key(0), X), lambda params: model.apply(params, X))


def test_trainable_sets_get_gradients():
    layer = bap.Projection(bap.Ball(2.0), trainable=True, rtol=1e-8)
    grads = eqx.filter_jit(eqx.filter_grad(lambda layer: layer(jnp.array([3.0, 4.0])).sum()))(layer)
    assert grads.sets[0].radius == pytest.approx(1.4)


def test_short_training_on_the_dc3_constraints():
    result = train(n=12, steps=600, width=48, unseen=64)
    assert result.violation < 1e-5
    assert result.objective == pytest.approx(result.exact, rel=0.01)


def test_constrain_finds_the_constrained_minimum_of_a_pytree():
    target = {"b": np.array([2.0, -0.5]), "w": np.array([[1.5, 0.3], [-0.4, 0.2]])}
    sets = [bap.On(lambda p: p["w"], bap.Simplex(axis=1)), bap.Ball(1.3), bap.Halfspace(np.ones(6), 1.5)]
    optimiser = optax.chain(optax.sgd(0.2), bap.optax.constrain(sets))

    def step(carry, _):
        params, state = carry
        updates, state = optimiser.update(jax.tree.map(jnp.subtract, params, target), state, params)
        return (optax.apply_updates(params, updates), state), state[1].steps

    params = jax.tree.map(jnp.zeros_like, target)
    (params, _), steps = jax.lax.scan(step, (params, optimiser.init(params)), length=150)
    flat = [bap.On(np.arange(2, 6).reshape(2, 2), bap.Simplex(axis=1)), *sets[1:]]
    exact = reference(np.append(target["b"], target["w"]), flat)
    np.testing.assert_allclose(np.append(params["b"], params["w"]), exact, atol=1e-6)
    cold = bap.solve(jax.tree.map(lambda p, t: p + 0.2 * (t - p), params, target), sets)
    assert steps[-1] < cold.steps / 2
    with pytest.raises(ValueError, match="needs params"):
        optimiser.update(params, optimiser.init(params))
