"""A `vmap` over sets around a batch of points: each member's points get that member's sets."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbap as bap
from tests.helpers import by_daqp, full, grid

THIN = 1e-3
WEDGES = np.array([[[THIN, -1], [THIN, 1]], [[-THIN, -1], [-THIN, 1]]])
KINDS = {
    "rows": lambda A: bap.Halfspaces(A, -THIN),
    "stalling": lambda A: bap.Preimage(A, bap.Custom(lambda y: jnp.minimum(y, -THIN))),
}


@pytest.mark.parametrize(("kind", "copies"), grid(KINDS, [1, 10], lambda *case: case == ("rows", 1)))
def test_thin_wedges_that_point_opposite_ways(kind, copies, float32):
    """With many points, a member's matrix is shared among them."""
    points = np.tile([[0, 0.5], [0.1, 0.2]], (copies, 1))
    X = jax.vmap(lambda A: bap.project_batch(points, KINDS[kind](A)))(WEDGES)
    np.testing.assert_allclose(X, np.broadcast_to([[[-1, 0]], [[1, 0]]], X.shape), atol=1e-4)


@pytest.mark.parametrize("points", [3, full(17)])
def test_three_vmaps_each_over_another_argument(points):
    rng = np.random.default_rng(0)
    As, bs, D = rng.normal(size=(2, 7, 4)), rng.uniform(0.1, 1, (7, 3)), 3 * rng.normal(size=(points, 4))

    def member(A, b):
        return bap.project_batch(D, bap.Halfspaces(A, b))

    X = jax.jit(jax.vmap(jax.vmap(member, (None, 1)), (0, None)))(As, bs)
    exact = [[[by_daqp(d, A, -np.inf, b) for d in D] for b in bs.T] for A in As]
    np.testing.assert_allclose(X, exact, atol=1e-6)
