"""What users may have stored. The files beside this one were written by commit 0b813a5, and must stay so.

To write them again, run this file with a checkout of that commit as PYTHONPATH.
"""

import operator
import pickle
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxbap as bap

HERE = Path(__file__).parent
A = np.array([[1.0, 2.0, 0.0], [0.0, -1.0, 1.0]])
POINT, MATRIX = np.array([2.0, -1.0, 0.5]), np.array([[1.0, 2.0], [2.0, -1.0]])
POINTS = np.stack([POINT, -POINT])
PAIR = (bap.Box(0, 0.6), bap.Hyperplane(np.ones(3), 1))
LAYERS = {"fixed": {}, "trainable": {"trainable": True}}


def sets():
    """By name, each set with a point that it fits."""
    of_vectors = {
        "affine": bap.Affine(A, [1, 0]),
        "affine-scipy": bap.Affine(scipy.sparse.csr_array(A), [1, 0]),
        "ball": bap.Ball(0.5, jnp.array([0.0, 1.0, 0.0])),
        "box": bap.Box(0, [1, np.inf, 0.2]),
        "cone": bap.SecondOrderCone(),
        "custom": bap.Custom(optax.projections.projection_linf_ball, 0.7),
        "ellipsoid": bap.Ellipsoid(A.T @ A + np.eye(3), 0.1),
        "fixed": bap.FixedEntries([True, False, False], [0.3, np.nan, np.nan]),
        "halfspace": bap.Halfspace(A[0], -1),
        "halfspaces": bap.Halfspaces(A, [-1, 0]),
        "halfspaces-bcoo": bap.Halfspaces(BCOO.fromdense(A), [-1, 0]),
        "hyperplane": bap.Hyperplane(A[0], 1),
        "l1": bap.L1Ball(1.5),
        "monotone": bap.Monotone(increasing=False),
        "non-negative": bap.NonNegative(),
        "on-mask": bap.On(np.array([True, False, True]), bap.Ball()),
        "on-slice": bap.On(slice(2), bap.Simplex()),
        "polyhedron": bap.Polyhedron(A, [1, -np.inf], [2, 0]),
        "preimage": bap.Preimage(A, bap.Ball(), [0.1, 0.2]),
        "preimage-function": bap.Preimage(operator.neg, bap.Box(0, 1)),
        "simplex": bap.Simplex(2),
    }
    of_matrices = {"nuclear": bap.NuclearBall(), "psd": bap.PSDCone(0.1), "spectral": bap.SpectralBall(2)}
    return {
        **{name: (each, POINT) for name, each in of_vectors.items()},
        **{name: (each, MATRIX) for name, each in of_matrices.items()},
        "on-leaf": (bap.On(operator.itemgetter("w"), bap.Ball()), {"b": POINT, "w": MATRIX}),
        "per-point": (bap.Ball(bap.PerPoint([1, 2])), POINTS),
    }


def solvers():
    return {
        "anderson": bap.Anderson(bap.Dykstra(), 3),
        "apg": bap.APG(shqp=True, qp=bap.BoxQP()),
        "auto": bap.Auto(),
        "dykstra": bap.Dykstra(),
        "extended": bap.ExtendedDykstra(memory=2),
        "momentum": bap.Momentum(bap.Dykstra()),
        "shqp": bap.SHQPDykstra(4, qp=bap.ActiveSetQP()),
        "simultaneous": bap.SimultaneousDykstra([0.3, 0.7]),
        "two-level": bap.TwoLevelDykstra(),
    }


def project(convex_set, point):
    return (bap.project_batch if point is POINTS else bap.project)(point, convex_set)


def model(seed, **options):
    """Weights on both sides of the layer, so that a checkpoint shows a leaf too many or too few."""
    first, last = jax.random.split(jax.random.key(seed))
    constraints = [
        bap.Box(0, [0.5, np.inf, np.inf]),
        bap.FixedEntries([False, False, True], 0.2),
        bap.Hyperplane(jnp.ones(3), 1),
    ]
    layer = bap.Projection(constraints, max_steps=5000, **options)
    return eqx.nn.Sequential([eqx.nn.Linear(3, 3, key=first), layer, eqx.nn.Linear(3, 2, key=last)])


def optimiser():
    return optax.chain(optax.sgd(0.5), bap.optax.constrain(PAIR))


def dump(name, value):
    (HERE / f"{name}.pickle").write_bytes(pickle.dumps(value))


def main():
    jax.config.update("jax_enable_x64", True)
    dump("sets", {name: (each, project(each, point)) for name, (each, point) in sets().items()})
    dump("solvers", solvers())
    dump("solutions", (bap.solve(POINT, PAIR), bap.solve_batch(POINTS, PAIR)))

    models = {name: model(0, **options) for name, options in LAYERS.items()}
    models["trainable"] = eqx.tree_at(
        lambda m: m.layers[1].sets[2].b, models["trainable"], jnp.array(1.25)
    )  # as if it was learnt
    models["jitted"] = eqx.filter_jit(model)(0)  # that commit took its sets for weights
    for name, each in models.items():
        eqx.tree_serialise_leaves(HERE / f"{name}.eqx", each)
    adam = optax.adam(0.1)
    dump("models", {name: (each, adam.init(each), each(POINT)) for name, each in models.items()})

    params = jnp.full(3, 1 / 3)
    updates, state = optimiser().update(params - POINT, optimiser().init(params), params)
    dump("constrain", (params + updates, state))
    eqx.tree_serialise_leaves(HERE / "constrain.eqx", state)


if __name__ == "__main__":
    main()
