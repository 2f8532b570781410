"""What is remembered between calls never goes stale."""

import numpy as np
import pytest
from flax import nnx

import jaxbap as bap
from tests.helpers import Compilations

POINT = np.array([0.9, 0.4, 0.3])


def below(a):
    """The projection of POINT onto a·x <= 1."""
    return POINT - (a @ POINT - 1) / (a @ a) * a


@pytest.mark.parametrize("through_a_lambda", [False, True])
def test_a_layer_whose_weights_change(through_a_lambda):
    linear = nnx.Linear(3, 1, use_bias=False, rngs=nnx.Rngs(0))
    limit = bap.Preimage((lambda x: linear(x)) if through_a_lambda else linear, bap.Box(-np.inf, 1))
    for a in np.float32([[1, 1, 1], [1, 2, 3]]):
        linear.kernel[...] = a[:, None]
        with Compilations() as compilations:
            np.testing.assert_allclose(bap.project(POINT, limit), below(a), atol=1e-6)
    assert compilations.count == 0


def test_arrays_that_change_in_place():
    row, weights = bap.Hyperplane([1, 1, 1], 1), np.ones(3)
    np.testing.assert_allclose(bap.project(POINT, row, metric=weights), [0.7, 0.2, 0.1])
    row.a[:] = [1, 2, 3]
    np.testing.assert_allclose(bap.project(POINT, row, metric=weights), below(row.a))
    weights[:] = [1, 2, 3]
    np.testing.assert_allclose(bap.project(POINT, row, metric=weights), POINT - 1.6 / 6)


def test_a_projection_that_reads_values_which_change():
    cap, state = np.full(3, 0.5), {"floor": 0.0}
    clip = bap.Custom(lambda x: x.clip(state["floor"], cap))
    for project in (clip.project, lambda x: bap.project(x, clip)):
        for cap[0], state["floor"] in ((0.5, 0.0), (0.8, 0.35)):
            np.testing.assert_allclose(project(POINT), POINT.clip(state["floor"], cap))
