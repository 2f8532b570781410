"""Answers near a kink, but clear of it by more than the tolerance, after a first-order method."""

import jax
import numpy as np
import pytest

import jaxbap as bap
from jaxbap import PerPoint
from tests.helpers import full
from tests.search import polyhedra
from tests.search.catalogue import Entry
from tests.search.judge import Counts, judge, run

COUNT = 128
CLEARANCES = np.geomspace(1e-4, 1e-2, COUNT)


def masked_entries_with_little_weight(rng):
    """Four entries are at the cap, and the masked twelve share the rest."""
    points = np.hstack([rng.normal(size=(COUNT, 4)), np.full((COUNT, 12), -1e9)])

    def sets(cap):
        return [bap.Simplex(), bap.Box(0, PerPoint(cap))]

    return points, sets, (1 - 12 * CLEARANCES) / 4, np.repeat([1, -1 / 3], [4, 12])


def rows_just_inside_and_outside_a_ball(rng):
    """The first row lies inside the ball and the box where they touch. The second is outside the ball."""
    points = 3 * rng.normal(size=(COUNT, 80, 2))
    points[:, 0], points[:, 1] = np.outer(2 - CLEARANCES, [0, 1]), np.outer(2 + CLEARANCES, [0.6, 0.8])
    lengths = np.linalg.norm(points, axis=-1, keepdims=True)

    def sets(radius):
        return [bap.Box(PerPoint(-radius), PerPoint(radius)), bap.Each(bap.Ball(PerPoint(radius)))]

    return points, sets, np.full(COUNT, 2), points / lengths * (lengths > 2)


@pytest.mark.parametrize(
    "case", [masked_entries_with_little_weight, full(rows_just_inside_and_outside_a_ball)]
)
def test_the_slope_is_that_of_the_answers_own_side(float32, case):
    points, sets, parameter, expected = case(np.random.default_rng(0))

    @jax.jit
    def slope(points, parameter):
        return jax.jvp(lambda p: bap.project_batch(points, sets(p)), (parameter,), (1 + 0 * parameter,))[1]

    found = slope(points.astype("float32"), parameter.astype("float32"))
    np.testing.assert_allclose(found, np.broadcast_to(expected, points.shape), atol=1e-3)


@pytest.mark.full
def test_a_kink_of_an_l1_ball_does_not_pass_for_a_curve(float32):
    """If it did, the search for the most curved set would fail on a few of these degenerate points."""
    reference = Entry(polyhedra.variation, 8, "auto").draw(400, seed=3)
    assert judge(reference, run(reference, bap.Auto(), "float32"), "float32").counts == Counts(400)
