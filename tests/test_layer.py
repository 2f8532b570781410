"""The layer in Equinox and Flax models."""

import copy
import functools
import pickle

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbap as bap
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


@pytest.mark.full
def test_short_training_on_the_dc3_constraints():
    result = train(n=12, steps=600, width=48, unseen=64)
    assert result.violation < 1e-5
    assert result.objective == pytest.approx(result.exact, rel=0.01)


# The tests below share one point and one kind of sets where they can, and so their compilations.
POINT, CAPPED = np.float32([0.9, 0.4, 0.1]), [0.5, 0.4, 0.1]
KEY = jax.random.key(0)


def capped(cap=0.5, **options):
    return bap.Projection([bap.Box(0, cap), bap.Hyperplane(jnp.ones(3, "float32"), 1)], **options)


def network(key, cap=0.5):
    return eqx.nn.Sequential([eqx.nn.Linear(3, 3, dtype="float32", key=key), capped(cap)])


def decayed(model, steps=15):
    """After AdamW has pushed every weight that it can see."""
    optimiser = optax.adamw(0.1, weight_decay=0.5)
    with jax.numpy_dtype_promotion("standard"):
        state = optimiser.init(weights := eqx.filter(model, eqx.is_inexact_array))
        for _ in range(steps):
            updates, state = optimiser.update(jax.tree.map(jnp.ones_like, weights), state, model)
            model = eqx.apply_updates(model, jax.tree.map(lambda u: 0.1 * u, updates))
    return model


def same_structure(a, b):
    a, b = map(jax.tree.structure, (a, b))
    return a == b and hash(a) == hash(b)


BUILDERS = {
    "jit": eqx.filter_jit,
    "eval_shape": lambda make: functools.partial(eqx.filter_eval_shape, make),
    "jit of jit": lambda make: jax.jit(jax.jit(make)),
    "jit of vmap": lambda make: lambda key: jax.jit(jax.vmap(make))(key[None]),
}


@pytest.mark.parametrize("builder", BUILDERS)
def test_a_layer_is_the_same_however_it_is_built(builder, strict):
    def make(key):
        matrix = jnp.asarray(A) @ jnp.linalg.inv(2 * jnp.eye(5)) + jax.random.normal(KEY, (2, 5))
        sets = [bap.Affine(jnp.round(matrix), 1), bap.On(jnp.arange(2), bap.Ball(jnp.array(2.0)))]
        layer = bap.Projection([*sets, bap.On(lambda x: x[1:], bap.Simplex())], metric=jnp.arange(1.0, 6))
        return network(key), layer

    built = BUILDERS[builder](make)(KEY)
    assert same_structure(built, make(KEY))
    assert len(jax.tree.leaves(built)) == 2


def test_a_layer_built_under_a_mesh_is_the_same():
    with jax.set_mesh(jax.make_mesh((1,), ("points",))):
        layer = jax.jit(capped)()
    assert same_structure(layer, capped())


def test_a_constant_that_cannot_be_computed_stays_traced():
    def count(points):
        return bap.Projection(bap.Ball(jnp.ones(points.shape[0]).sum())).sets[0].radius

    points = jax.ShapeDtypeStruct(jax.export.symbolic_shape("size"), float)
    assert jax.export.export(jax.jit(count))(points).call(np.zeros(7)) == 7


def test_a_model_built_under_jit_keeps_its_constraints(strict):
    model = decayed(eqx.filter_jit(network)(KEY))
    np.testing.assert_allclose(model.layers[1](POINT), CAPPED, atol=1e-4)


def test_a_checkpoint_loads_into_a_model_of_shapes(tmp_path, strict):
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model := network(KEY))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", eqx.filter_eval_shape(network, KEY))
    assert eqx.tree_equal(loaded, model)
    np.testing.assert_allclose(loaded.layers[1](POINT), CAPPED, atol=1e-4)


def test_sets_from_the_arguments_of_jit_or_vmap_stay_fixed(tmp_path, strict):
    caps = jnp.array([0.5, 0.45], "float32")
    model = decayed(eqx.filter_jit(network)(KEY, caps[0]))
    eqx.tree_serialise_leaves(tmp_path / "model.eqx", model)
    model = eqx.tree_deserialise_leaves(tmp_path / "model.eqx", eqx.filter_eval_shape(network, KEY, caps[1]))
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.layers[1](POINT), CAPPED, atol=1e-4)

    ensemble = decayed(eqx.filter_vmap(network, in_axes=(None, 0))(KEY, caps))
    uppers = eqx.filter_jit(eqx.filter_vmap(lambda model: model.layers[1].sets[0].upper))(ensemble)
    np.testing.assert_array_equal(uppers, caps)
    with pytest.raises(TypeError, match="is_inexact_array"):
        jax.tree.map(lambda leaf: leaf.astype("float32"), model).layers[1](POINT)


def test_sets_built_inside_a_call_keep_their_derivatives(strict):
    def height(radius):
        layer = bap.Projection(bap.Ball(2 * radius, jnp.zeros(2)))
        return eqx.filter_jit(lambda layer: layer(jnp.array([3.0, 4.0]))[1])(layer)

    assert jax.grad(height)(1.0) == pytest.approx(1.6)
    assert jax.grad(jax.jit(height))(1.0) == pytest.approx(1.6)


@pytest.mark.parametrize("trainable", [False, True])
def test_equal_layers_share_their_structure_and_their_code(trainable):
    def make(cap=np.inf, scale=2, solver=bap.Dykstra, rtol=1e-5):
        ball = bap.Custom(functools.partial(optax.projections.projection_l2_ball, scale=3))
        sets = [bap.Box(0, cap), bap.Preimage(lambda x: scale * x, bap.Ball()), ball]
        return bap.Projection(sets[: 1 if trainable else 3], solver(), trainable=trainable, rtol=rtol)

    traces = []
    run = jax.jit(lambda layer: traces.append(layer))
    for layer in (make(), make(), copy.deepcopy(make())):
        run(layer)
    assert len(traces) == 1
    others = [make(cap=1), make(solver=bap.APG), make(rtol=1e-4), *([] if trainable else [make(scale=3)])]
    assert not any(jax.tree.structure(other) == jax.tree.structure(make()) for other in others)


def test_models_stack_and_pickle_apart_from_their_optimiser_state():
    model, optimiser = network(KEY), optax.adam(0.1)
    assert jax.tree.map(lambda *a: jnp.stack(a), model, network(KEY)).layers[0].bias.shape == (2, 3)
    state = pickle.loads(pickle.dumps(optimiser.init(model)))
    loaded = pickle.loads(pickle.dumps(model))
    assert same_structure(optimiser.update(loaded, state)[0], model)


def test_masks_and_infinite_bounds_are_no_weights(strict):
    def make():
        fixed = bap.FixedEntries(jnp.array([False, False, True]), [np.nan, np.nan, 0.2])
        return bap.Projection([bap.Box(0, jnp.array([0.5, np.inf, np.inf])), fixed], trainable=True)

    assert same_structure(jax.jit(make)(), make())
    layer = decayed(jax.jit(make)())
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(layer))
    box, fixed = layer.sets
    assert box.upper[0] < 0.4 and fixed.values[2] < 0.1
    np.testing.assert_array_equal(box.upper[1:], np.inf)
    np.testing.assert_array_equal(fixed.mask, [0, 0, 1])

    layer = eqx.tree_at(lambda layer: layer.sets[0].lower, layer, jnp.array(-1.0))
    x, pull = jax.vjp(lambda layer: layer(jnp.array([9.0, 9.0, 9.0])), layer)
    np.testing.assert_allclose(x, [box.upper[0], 9, fixed.values[2]], atol=1e-6)
    box, fixed = pull(jnp.ones(3))[0].sets
    np.testing.assert_allclose(
        [box.upper, fixed.mask, fixed.values], [[1, 0, 0], [0, 0, 0], [0, 0, 1]], atol=1e-6
    )


@pytest.mark.parametrize("built", ["eagerly", "jit", "eval_shape"])
def test_in_an_nnx_model(built, nnx):
    class Capped(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(3, 3, rngs=nnx.Rngs(0))
            self.layer = capped()

    builds = {
        "eagerly": Capped,
        "jit": nnx.jit(lambda: Capped()),
        "eval_shape": lambda: nnx.eval_shape(Capped),
    }
    graph, state = nnx.split(builds[built]())
    assert graph == nnx.graphdef(Capped())
    assert len(jax.tree.leaves(state)) == 2
    np.testing.assert_allclose(nnx.merge(graph, state).layer(POINT), CAPPED, atol=1e-4)


def test_nnx_holds_sets_from_the_arguments_of_jit_as_data(nnx):
    class Model(nnx.Module):
        def __init__(self, cap):
            self.layer = nnx.data(capped(cap))

    model = nnx.jit(lambda cap: Model(cap))(jnp.float32(0.5))
    assert not jax.tree.leaves(nnx.state(model, nnx.Param))
    np.testing.assert_allclose(model.layer(POINT), CAPPED, atol=1e-4)


def ball():
    return bap.Projection([bap.Ball(2.0), bap.Box(0, np.inf)], bap.Dykstra(), trainable=True)


def missing(model):
    """Its derivative in the radius r of a ball is r − 3."""
    return (jnp.linalg.norm(model(jnp.array([3.0, 4.0]))) - 3) ** 2 / 2


def test_sets_train_in_nnx(nnx):
    class Model(nnx.Module):
        def __init__(self):
            self.layer = nnx.Param(ball())

        def __call__(self, x):
            return self.layer.get_value()(x)

    model = Model()
    optimiser = nnx.Optimizer(
        model, optax.chain(optax.add_decayed_weights(0.1), optax.sgd(0.5)), wrt=nnx.Param
    )
    nnx.jit(lambda model, optimiser: optimiser.update(model, nnx.grad(missing)(model)))(model, optimiser)
    sets = model.layer.get_value().sets
    assert (sets[0].radius, sets[1].upper) == (pytest.approx(2.4), np.inf)


def test_sets_train_in_linen():
    class Model(nn.Module):
        @nn.compact
        def __call__(self, x):
            leaves, structure = jax.tree.flatten(ball())
            return structure.unflatten(self.param("sets", lambda key: leaves))(x)

    params = jax.jit(Model().init)(KEY, jnp.ones(2))
    grads = jax.jit(jax.grad(lambda params: missing(functools.partial(Model().apply, params))))(params)
    assert jax.tree.structure(ball()).unflatten(grads["params"]["sets"]).sets[0].radius == pytest.approx(-1)


def test_a_subclass_keeps_its_mask_out_of_training():
    class Pinned(bap.FixedEntries):
        pass

    layer = bap.Projection(Pinned([1.0, 0.0], [2.0, 3.0]), trainable=True)
    np.testing.assert_array_equal(jax.tree.map(lambda leaf: leaf / 2, layer).sets[0].mask, [1, 0])
