"""A seeded slice of the search, and checks of the search itself."""

import copy

import jax
import numpy as np
import pytest

import jaxbap as bap
from tests.helpers import full
from tests.oracles import models
from tests.search import methods, singular
from tests.search.catalogue import CATALOGUE
from tests.search.judge import Counts, Found, judge, run
from tests.search.reference import slope_of

POINTS, SEED = 200, 0
MOST_FAILURES = 0.01  # as a share of the points
MOST_WITHOUT_REFERENCE = 0.05
SMALLEST = {entry.name: entry for entry in sorted(CATALOGUE, key=lambda entry: -entry.size)}
# CVXPY cannot read their functions, or `models.reference` takes no singular metric.
WITHOUT_A_MODEL = "custom", "sublevel", *(name for name in SMALLEST if name in vars(singular))


@pytest.mark.parametrize(
    ("family", "method"),
    [
        ("far_ramp", "auto"),
        ("knapsack", "douglas-rachford"),
        full("masks", "auto"),
        ("squared_rows", "active-set"),
        full("touching", "auto"),
        full("linear_programme", "auto"),
        full("entropy", "auto"),
        full("close_eigenvalues", "auto"),
        full("touching_rows", "interior-point"),
        full("paths", "interior-point"),
        full("thin_cone", "auto"),
        full("sparse_box", "auto"),
        full("soft_ball", "auto"),
        full("round_numbers", "dykstra"),
    ],
)
def test_no_point_is_wrong_and_few_go_unchecked(float32, family, method):
    reference = SMALLEST[family].draw(POINTS, SEED)
    with methods.forced(method, reference.batch) as (solver, _):
        verdict = judge(reference, run(reference, solver, "float32"), "float32")
    assert dict(verdict.faults()) == {}
    assert verdict.counts.failures <= MOST_FAILURES * POINTS
    assert verdict.counts.no_reference <= MOST_WITHOUT_REFERENCE * POINTS


def test_each_kind_of_fault_is_counted():
    reference = SMALLEST["ramp"].draw(8, SEED)
    gradients = {}
    for name, slope in reference.slopes.items():
        along = reference.directions[name].reshape(8, -1)
        gradients[name] = along * ((reference.cotangent * slope).sum(1) / (along**2).sum(1))[:, None]
    right = Found(reference.x, np.full(8, bap.Status.CONVERGED), reference.slopes, gradients)
    assert judge(reference, right, "float32").counts == Counts(8)

    found = copy.deepcopy(right)
    found.x[0, 0] += 1e-3
    found.x[1, 0] = np.nan
    found.slopes["point"][2, 0] += 0.02
    found.gradients["limit"][3] += 1 / reference.directions["limit"][3]
    found.gradients["point"][4, 0] = np.nan
    found.x[5], found.status[5] = 0, bap.Status.MAX_STEPS
    reference.slopes["limit"][6] = np.nan
    verdict = judge(reference, found, "float32")
    assert list(dict(verdict.faults())) == [0, 1, 2, 3, 4]
    assert verdict.counts == Counts(
        8, wrong_values=2, wrong_derivatives=3, nan_derivatives=1, failures=1, no_reference=1
    )


def test_differences_give_no_slope_at_a_kink_and_the_true_one_beside_it_or_far_away():
    def slope(function):
        return slope_of(lambda t: np.array([function(t)]), np.array([function(0.0)]))[0]

    assert np.isnan(slope(lambda t: max(t, 0)))
    assert np.isnan(slope(lambda t: max(t, -1e-7)))
    assert slope(lambda t: max(t, -5e-6)) == pytest.approx(1)
    assert slope(lambda t: 1e9 + t) == pytest.approx(1, abs=2e-4)


@pytest.mark.parametrize("family", [full(name) for name in SMALLEST if name not in WITHOUT_A_MODEL])
def test_the_references_agree_with_cvxpy(family):
    reference = SMALLEST[family].draw(32, SEED)
    batch = reference.batch
    i = np.argsort(reference.point_norms)[2]  # CVXPY's solvers lose digits on far points
    parameters = {name: array for name, array in batch.data.items() if name != "point"}

    def is_per_point(leaf):
        return isinstance(leaf, bap.PerPoint)

    call = jax.tree.map(
        lambda leaf: leaf.value[i] if is_per_point(leaf) else leaf,
        batch.call(**parameters),
        is_leaf=is_per_point,
    )
    point = batch.unconstrained(**{name: array[i] for name, array in batch.data.items()})
    sets = call["sets"] if isinstance(call["sets"], list) else [call["sets"]]
    x = models.reference(point, sets, call["metric"] * np.ones(point.shape) if "metric" in call else None)
    np.testing.assert_allclose(reference.x[i], x.ravel(), atol=1e-5)
