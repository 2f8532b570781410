"""Files that commit 0b813a5 wrote load whole, and work."""

import dataclasses
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxbap as bap
from tests.helpers import full
from tests.stored import write
from tests.stored.write import HERE, PAIR, POINT, POINTS

EXACT = np.array([[0.6, 0, 0.4], [0, 0.6, 0.4]])  # the projections of POINTS onto PAIR


def load(name):
    return pickle.loads((HERE / f"{name}.pickle").read_bytes())


def assert_same(loaded, fresh):
    """Every field that the class has today is there, with the value that its constructor gives."""
    assert type(loaded) is type(fresh) or eqx.is_array(fresh)
    if isinstance(fresh, eqx.Module):
        for field in dataclasses.fields(fresh):
            assert_same(getattr(loaded, field.name), getattr(fresh, field.name))
    elif isinstance(fresh, bytes):  # a pickled index
        np.testing.assert_equal(pickle.loads(loaded), pickle.loads(fresh))
    elif not callable(fresh):
        np.testing.assert_equal(*(np.asarray(a) if eqx.is_array(a) else a for a in (loaded, fresh)))


def test_sets_and_solvers_load_whole():
    sets = write.sets()
    assert load("sets").keys() == sets.keys() and load("solvers").keys() == write.solvers().keys()
    for name, (loaded, _) in load("sets").items():
        assert_same(loaded, sets[name][0])
    for name, loaded in load("solvers").items():
        assert_same(loaded, write.solvers()[name])


QUICK = ("affine-scipy", "custom", "on-mask", "per-point")


@pytest.mark.parametrize("name", [name if name in QUICK else full(name) for name in load("sets")])
def test_a_set_projects_as_it_did(name):
    loaded, before = load("sets")[name]
    point = write.sets()[name][1]
    now = write.project(loaded, point)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=3e-6), now, before)


@pytest.mark.parametrize("name", [name if name == "dykstra" else full(name) for name in load("solvers")])
def test_a_solver_solves(name, strict):
    np.testing.assert_allclose(bap.project(POINT, PAIR, load("solvers")[name]), EXACT[0], atol=3e-6)


def test_solutions_are_readable_and_start_new_solves(strict):
    one, batch = load("solutions")
    assert "CONVERGED" in repr(one) and "2 CONVERGED" in repr(batch)
    np.testing.assert_allclose(batch.x, EXACT, atol=3e-6)
    np.testing.assert_allclose(one.x + one.duals[0] + one.duals[1], POINT, atol=1e-9)
    warm = (
        bap.solve(POINT, PAIR, bap.Dykstra(), init=one),
        bap.solve_batch(POINTS, PAIR, bap.Dykstra(), init=batch),
    )
    np.testing.assert_allclose([warm[0].x, *warm[1].x], EXACT[[0, 0, 1]], atol=3e-6)
    cold = bap.solve(POINT, PAIR, bap.Dykstra(), init=jax.tree.map(jnp.zeros_like, one))
    assert max(warm[0].steps, warm[1].steps[0]) < cold.steps


@pytest.mark.parametrize("name", ["fixed", "trainable", "jitted"])
def test_a_pickled_model_goes_on_with_its_optimiser_state(name):
    model, state, output = load("models")[name]
    np.testing.assert_allclose(model(POINT), output, atol=3e-6)
    updates, _ = optax.adam(0.1).update(jax.tree.map(jnp.ones_like, model), state)
    assert len(jax.tree.leaves(eqx.apply_updates(model, updates))) == (4 if name == "fixed" else 10)
    if name == "fixed":
        assert jax.tree.structure(model) == jax.tree.structure(write.model(1))


@pytest.mark.parametrize("name", write.LAYERS)
@pytest.mark.parametrize("build", [lambda make: make(), eqx.filter_eval_shape], ids=["eager", "shapes"])
def test_a_checkpoint_loads_to_its_last_byte(name, build, strict):
    with (HERE / f"{name}.eqx").open("rb") as file:
        model = eqx.tree_deserialise_leaves(file, build(lambda: write.model(1, **write.LAYERS[name])))
        assert not file.read()
    np.testing.assert_allclose(model(POINT), load("models")[name][2], atol=3e-6)


def test_a_checkpoint_with_sets_that_jit_made_weights_loads_as_trainable():
    model = eqx.tree_deserialise_leaves(HERE / "jitted.eqx", write.model(1, trainable=True))
    model = eqx.tree_at(lambda m: m.layers[1], model, bap.Projection(model.layers[1].sets, max_steps=5000))
    assert len(jax.tree.leaves(model)) == 4
    np.testing.assert_allclose(model(POINT), load("models")["jitted"][2], atol=3e-6)


def test_constrain_goes_on_from_its_state(strict):
    (params, pickled), optimiser = load("constrain"), write.optimiser()
    state = eqx.tree_deserialise_leaves(HERE / "constrain.eqx", optimiser.init(params))
    assert eqx.tree_equal(state, pickled)
    updates, _ = optimiser.update(params - POINT, state, params)
    np.testing.assert_allclose(params + updates, EXACT[0], atol=3e-6)
