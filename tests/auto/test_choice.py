"""What Auto chooses, as `explain` tells it. Each of `CHOICES` is far from the border between two methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxbap as bap
from benchmarks import real
from benchmarks.workloads import WORKLOADS
from jaxbap.auto.costs import factors
from tests.helpers import Compilations

rng = np.random.default_rng(0)


def chain(n):
    return scipy.sparse.csr_array(-np.diff(np.eye(n), 2, axis=0))


def workload(name, points=256):
    w = WORKLOADS[name](points=points)
    return w.points[0], w.sets, len(w.points)


def problem(name):
    p = real.problem(name)
    return p.points[0], p.arguments(p.data)["sets"], len(p.points)


# The point, the sets and the batch's size; the start of the method's name, and of the fallback's.
CHOICES = {
    "one set": (lambda: (np.ones(50), bap.Simplex(), None), "projection", None),
    "few variables": (lambda: workload("polytope"), "active set", None),
    "own rows": (lambda: workload("own-rows"), "active set", None),
    "soft rows": (lambda: workload("soft-safety"), "active set", None),
    "few rows": (
        lambda: (np.ones(20_000), bap.Halfspaces(rng.normal(size=(8, 20_000)), 0), None),
        "active set, Gram matrix",
        None,
    ),
    "sparse rows": (
        lambda: (np.ones(900), bap.Halfspaces(chain(900), 0), None),
        ("interior point, sparse", "interior point, banded"),
        None,
    ),
    "dense zeros": (
        lambda: (np.ones(900), bap.Halfspaces(chain(900).toarray(), 0), None),
        ("interior point, sparse", "interior point, banded"),
        None,
    ),
    "linear function": (
        lambda: (np.ones(900), bap.Preimage(lambda x: jnp.diff(x, 2), bap.NonNegative()), None),
        ("interior point, sparse", "interior point, banded"),
        None,
    ),
    "sparse cones": (lambda: problem("landing"), "interior point, sparse", None),
    "dense cones": (lambda: workload("cones"), "interior point, dense", None),
    "formula": (lambda: workload("entropy"), "interior point, dense", None),
    "shared rows": (lambda: workload("dc3"), "Douglas–Rachford", ("active set", "interior point")),
    "bounds and few rows": (lambda: workload("birkhoff"), "dual Newton", "interior point"),
    "spectral": (lambda: workload("correlation"), "Newton–CG", "interior point"),
    "projections only": (
        lambda: (np.ones(9), [bap.Custom(jax.nn.relu), bap.L1Ball()], None),
        ("Anderson sweeps", "momentum sweeps"),
        "augmented Lagrangian",
    ),
}


@pytest.mark.cpu_path
@pytest.mark.parametrize("case", CHOICES)
def test_the_method_for_each_structure(case):
    make, method, fallback = CHOICES[case]
    point, sets, size = make()
    explanation = bap.explain(point, sets, batch_size=size)
    assert explanation.method.startswith(method), explanation
    assert explanation.fallback is None if fallback is None else explanation.fallback.startswith(fallback)


@pytest.mark.cpu_path
def test_a_sparse_factor_that_is_only_a_little_cheaper_gives_way_to_the_dense_one(monkeypatch):
    point, sets, size = workload("correlation")
    assert bap.explain(point, sets, batch_size=size).fallback.startswith("interior point, dense")
    monkeypatch.setattr(factors, "_WORTH_TABLES", 1)
    assert bap.explain(point, sets, batch_size=size).fallback.startswith("interior point, sparse")


@pytest.mark.cpu_path
@pytest.mark.parametrize("shape", [(19, 10**7), (10**7, 19)])
def test_rows_that_are_given_dense_get_pivots_at_any_size(shape):
    def check(A, point):
        assert bap.explain(point, bap.Halfspaces(A, 1)).method.startswith("active set")

    jax.eval_shape(check, jax.ShapeDtypeStruct(shape, float), jax.ShapeDtypeStruct(shape[1:], float))


def test_an_accelerator_gets_a_band_in_place_of_a_table_of_scalars(accelerator):
    explanation = bap.explain(np.ones(5000), bap.Halfspaces(chain(5000), 0), batch_size=64)
    assert "interior point, banded" in (explanation.method, explanation.fallback)
    assert "accelerator" in str(explanation)


def test_the_text_has_the_sizes_and_the_estimates():
    sets = [bap.Halfspaces(rng.normal(size=(13, 7)), 1), bap.Affine(rng.normal(size=(2, 7)), 0)]
    text = str(bap.explain(np.ones(7), sets, batch_size=1234))
    for part in (
        "variables: 7",
        "inequalities: 13",
        "equalities: 2",
        "1,234",
        "active set:",
        "interior point",
    ):
        assert part in text


def test_explain_compiles_nothing():
    sets = [bap.Halfspaces(chain(61), 0), bap.Ball(), bap.Box(0, bap.PerPoint(np.ones((5, 61))))]
    with Compilations() as compilations:
        bap.explain(np.ones(61), sets, metric=np.arange(1, 62), linear=np.ones(61), rtol=1e-8, chunk_size=2)
    assert compilations.count == 0


def test_explain_names_the_users_solver_and_checks_as_solve_does():
    assert bap.explain([1, 2], [bap.Ball(), bap.Simplex()], bap.Dykstra()).method == "Dykstra"
    with pytest.raises(TypeError, match="metirc"):
        bap.explain([1, 2], bap.Ball(), metirc=1)
    with pytest.raises(ValueError, match="batch_size"):
        bap.explain([1, 2], bap.Ball(), batch_size=-1)
    with pytest.raises(ValueError, match="PerPoint.*3.*4 points"):
        bap.explain([1, 2], bap.Ball(bap.PerPoint([1, 2, 3])), batch_size=4)
