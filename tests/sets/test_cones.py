"""The exponential and power cones, by Moreau's theorem: z = x + y, with x ⊥ y and y in the polar cone."""

import itertools

import jax
import numpy as np
import pytest

import jaxbap as bap

rng = np.random.default_rng(0)


def points():
    """With entries of very different sizes, and every pattern of signs and zeros."""
    spread = rng.normal(size=(3000, 3)) * 10 ** rng.uniform(-8, 0, (3000, 3))
    Z = np.vstack([rng.normal(size=(1000, 3)), spread, *itertools.product([-1, 0, 0.7], repeat=3)])
    return Z / np.abs(Z).max(1, keepdims=True).clip(1e-300)


def in_exponential(x, y, z, slack):
    x, y, z = x - slack, np.maximum(y, 1e-300) + [[0], [slack]], z + slack
    return (x <= y * np.log(z / y)).any(0)


def in_power(alpha, x, y, z, slack):
    return (x + slack) ** alpha * (y + slack) ** (1 - alpha) >= abs(z) - slack


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("alpha", [None, 0.02, 0.5, 0.8])
def test_the_decomposition_and_the_derivative(alpha, dtype):
    cone, Z = bap.ExponentialCone() if alpha is None else bap.PowerCone(alpha), points().astype(dtype)
    X, J = jax.jit(jax.vmap(lambda z: (cone.project(z), jax.jacrev(cone.project)(z))))(Z)
    X, J, slack = np.asarray(X, float), np.asarray(J, float), 100 * np.finfo(dtype).eps
    u, v, w = (X - Z).T
    if alpha is None:
        assert in_exponential(*X.T, slack).all()
        assert in_exponential(u - v, -u, w, 2 * slack).all()
    else:
        assert in_power(alpha, *X.T, slack).all()
        assert in_power(alpha, u / alpha, v / (1 - alpha), w, slack / min(alpha, 1 - alpha)).all()
    assert abs(np.sum(X * (Z - X), axis=1)).max() <= slack

    # A cone's Jacobian is symmetric, has eigenvalues from 0 to 1, and takes z to x.
    assert np.isfinite(J).all()
    J, Z, X, slack = J[:1000], Z[:1000], X[:1000], slack**0.5 / 10
    np.testing.assert_allclose(J, J.mT, atol=slack)
    np.testing.assert_allclose(np.matvec(J, Z), X, atol=slack)
    assert abs(np.linalg.eigvalsh(J) - 0.5).max() <= 0.5 + slack
