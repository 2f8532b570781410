"""Optimisers whose parameters stay in an intersection."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbap as bap
from benchmarks.models import reference
from tests.helpers import full

rng = np.random.default_rng(16)
STEPS = 2000
DECAY = optax.cosine_decay_schedule(0.02, STEPS)
OPTIMISERS = [
    optax.sgd(0.1),
    optax.sgd(0.05, momentum=0.9),
    optax.adam(0.01),
    optax.adamw(DECAY),
    optax.rmsprop(DECAY),
]
WRAPPERS = {
    "constrain": lambda inner, *args, **options: optax.chain(inner, bap.optax.constrain(*args, **options)),
    "projected": bap.optax.projected,
}


def descend(optimiser, gradient, params, steps=STEPS):
    """The parameters after each step."""

    def step(carry, key):
        params, state = carry
        updates, state = optimiser.update(gradient(params, key), state, params)
        params = optax.apply_updates(params, updates)
        return (params, state), params

    return jax.lax.scan(step, (params, optimiser.init(params)), jax.random.split(jax.random.key(0), steps))[1]


def one_of(optimisers, index):
    """The optimiser at a traced index, so that all share one compilation."""

    def update(grads, states, params):
        updates, states = zip(
            *(o.update(grads, s, params) for o, s in zip(optimisers, states, strict=True)), strict=True
        )
        return jnp.stack(updates)[index], states

    return optax.GradientTransformation(lambda params: tuple(o.init(params) for o in optimisers), update)


@pytest.mark.parametrize(
    ("kind", "dtype"),
    [
        ("polytope", "float32"),
        full("polytope", "float64"),
        full("curved", "float32"),
        full("curved", "float64"),
    ],
)
def test_projected_optimisers_reach_the_constrained_minimum(kind, dtype):
    M, target, x = np.eye(5) + 0.2 * rng.normal(size=(5, 5)), np.array([2, 0.9, 0.7, 0.5, -1]), cp.Variable(5)
    sets, constraints = {
        "polytope": ([bap.Box(0, 0.5), bap.Hyperplane(np.ones(5), 1)], [x >= 0, x <= 0.5, cp.sum(x) == 1]),
        "curved": ([bap.Ball(), bap.L1Ball(1.6)], [cp.norm(x) <= 1, cp.norm1(x) <= 1.6]),
    }[kind]
    cp.Problem(cp.Minimize(cp.sum_squares(M @ (x - target))), constraints).solve(cp.CLARABEL)
    H, target = (M.T @ M).astype(dtype), target.astype(dtype)

    @jax.jit
    def minimum(index):
        optimiser = bap.optax.projected(one_of(OPTIMISERS, index), sets)
        return descend(optimiser, lambda w, _: H @ (w - target), jnp.zeros(5, dtype))[-1]

    for index in range(len(OPTIMISERS)):
        np.testing.assert_allclose(minimum(index), x.value, atol=2e-4, err_msg=f"optimiser {index}")


def test_adam_on_a_simplex_at_any_scale_and_with_noise():
    @jax.jit
    def path(scale, noise):
        def gradient(w, key):
            return scale * (
                2 * (w - np.float32([1, 0.8, 0.6])) + noise * jax.random.normal(key, (3,), "float32")
            )

        optimiser = bap.optax.projected(optax.adam(1e-3), bap.Simplex(), bap.Dykstra())
        return descend(optimiser, gradient, jnp.full(3, 1 / 3, "float32"), 6000)

    exact = np.array([8, 5, 2]) / 15
    for scale in (1.0, 1e4, 1e-4):
        np.testing.assert_allclose(path(scale, 0.0)[-1], exact, atol=1e-4)
    np.testing.assert_allclose(path(1.0, 1.0)[2000:].mean(0), exact, atol=0.02)


@pytest.mark.parametrize(
    ("wrapper", "dtype", "floor"),
    [
        ("constrain", "float32", 1e-8),
        ("projected", "bfloat16", 1e-3),
        full("constrain", "bfloat16", 1e-3),
        full("projected", "float32", 1e-8),
        full("constrain", "float16", 1e-3),
        full("constrain", "float64", 1e-30),
    ],
)
def test_a_long_step_ends_within_the_bounds(wrapper, dtype, floor, strict):
    sets = [
        bap.On(lambda p: p["up"], bap.Box(floor, np.inf)),
        bap.On(lambda p: p["down"], bap.Box(-9, -floor)),
    ]
    optimiser = WRAPPERS[wrapper](optax.sgd(1.0), sets, bap.Dykstra())
    start = jnp.asarray(rng.uniform(-1, 3, 200), dtype)
    params = {"up": start, "down": -start}
    grads = {"up": jnp.full(200, 8, dtype), "down": jnp.full(200, -8, dtype)}
    path = descend(optimiser, lambda *_: grads, params, 4)
    assert path["up"].dtype == dtype
    for distances in (np.asarray(path["up"], float), -np.asarray(path["down"], float)):
        assert distances.min() >= np.float32(floor) * (1 - 1e-7)
        assert distances[-1].max() <= floor + 1e-5


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_params_may_be_a_whole_equinox_model(wrapper, strict):
    layers = [eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.nn.Lambda(jnp.tanh), eqx.nn.Dropout()]
    model = eqx.nn.Sequential(layers)
    optimiser = WRAPPERS[wrapper](
        optax.sgd(1.0), bap.On(lambda m: m.layers[0].weight, bap.Box(-1, 1)), bap.Dykstra()
    )
    weights = eqx.filter(model, eqx.is_array)
    grads = jax.tree.map(lambda w: jnp.full_like(w, 5), weights)
    updates, _ = optimiser.update(grads, optimiser.init(model), model)
    linear = eqx.apply_updates(model, updates).layers[0]
    np.testing.assert_allclose(linear.weight, -1)
    np.testing.assert_allclose(linear.bias, layers[0].bias - 5)


@pytest.mark.parametrize("wrapper", ["constrain", full("projected")])
def test_without_throw_a_nan_gradient_can_be_skipped_under_vmap(wrapper):
    def step(grads, throw):
        inner = WRAPPERS[wrapper](optax.sgd(1.0), bap.Box(0, 1), bap.Dykstra(), throw=throw)
        optimiser, w = optax.apply_if_finite(inner, 5), jnp.full(2, 0.5)
        return w + optimiser.update(grads, optimiser.init(w), w)[0]

    grads = jnp.array([[2, -0.25], [jnp.nan, 0]])
    np.testing.assert_allclose(jax.vmap(step, (0, None))(grads, False), [[0, 0.75], [0.5, 0.5]], atol=1e-12)
    optimiser, w = WRAPPERS[wrapper](optax.sgd(1.0), bap.Box(0, 1), bap.Dykstra()), jnp.full(2, 0.5)
    with pytest.raises(bap.ProjectionError, match="INVALID"):
        optimiser.update(grads[1], optimiser.init(w), w)


def test_an_update_has_derivatives():
    def landing(grads):
        optimiser, w = bap.optax.constrain(bap.Box(0, 1), bap.Dykstra()), jnp.full(2, 0.5)
        return optimiser.update(grads, optimiser.init(w), w)[0].sum()

    np.testing.assert_allclose(jax.grad(landing)(jnp.array([2, -0.25])), [0, 1], atol=1e-12)


def test_projected_passes_extra_arguments_and_names_bad_ones():
    def update(grads, state, params, *, factor):
        return factor * grads, state

    inner = optax.GradientTransformationExtraArgs(lambda _: (), update)
    optimiser, w = bap.optax.projected(inner, bap.Box(0, 1), bap.Dykstra()), jnp.full(2, 0.5)
    np.testing.assert_allclose(optimiser.update(w, optimiser.init(w), w, factor=-0.1)[0], -0.05)
    with pytest.raises(ValueError, match="projected needs params"):
        optimiser.update(w, optimiser.init(w))
    with pytest.raises(TypeError, match="optimizer must be"):
        bap.optax.projected(optax.adam, bap.Ball())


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
