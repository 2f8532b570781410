import jax
import numpy as np
import pytest

import jaxbap as bap
from tests.solvers.listings import multipliers


@pytest.mark.parametrize("qp", [bap.BoxQP(), bap.ActiveSetQP()])
@pytest.mark.parametrize("n", [4, 12])
def test_qp_on_zero_repeated_dependent_and_nearly_parallel_halfspaces(qp, n):
    rng = np.random.default_rng(n)
    N, z = rng.normal(size=(200, 9, n)), 3 * rng.normal(size=(200, n))
    N[:, 1], N[:, 2], N[:, 3] = 0, 2 * N[:, 0], N[:, 0] + N[:, 4]
    N[:, 5] = rng.choice([-1, 1], (200, 1)) * N[:, 6] + 10 ** rng.uniform(-4, -1, (200, 1)) * N[:, 5]
    c = rng.random((200, 9)) * (rng.random((200, 9)) < 0.5)
    start = rng.random((200, 9)) * (np.arange(200) % 2)[:, None]
    mu = np.asarray(jax.jit(jax.vmap(qp.solve))(N, c, z, start))
    assert mu.min() >= 0
    for k in range(200):
        expected = multipliers(zip(N[k], c[k], strict=True), z[k])[0] @ N[k]
        np.testing.assert_allclose(mu[k] @ N[k], expected, atol=1e-8)
