"""Complex points, against CVXPY's complex variables."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import jaxbap as bap
from tests.helpers import SOLVERS, full

rng = np.random.default_rng(0)


def gaussian(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


Z, C, A, b, F = gaussian(3, 3), 0.2 * gaussian(3, 3), gaussian(2, 9), gaussian(2), gaussian(9, 9)
DFT, MASK = np.fft.fft(np.eye(3)), np.eye(3, dtype=bool)


def flat(x):
    return cp.vec(x, order="C")


def by_cvxpy(point, constraints, cost=lambda x: 0, root=None):
    x = cp.Variable(point.shape, complex=np.iscomplexobj(point))
    gap = flat(x - point) if root is None else root @ flat(x - point)
    cp.Problem(cp.Minimize(cp.sum_squares(gap) / 2 + cost(x)), constraints(x)).solve(cp.SCS, eps=1e-11)
    return x.value


class Disc(bap.ConvexSet):
    def project(self, x):
        return x / jnp.maximum(jnp.abs(x), 1)


def quartic(x):
    return jnp.sum((x * x.conj()).real ** 2) - 2


CASES = {
    "ball": (bap.Ball(1.5, C), lambda x: [cp.norm(flat(x - C)) <= 1.5]),
    "l1": (bap.L1Ball(3, C), lambda x: [cp.sum(cp.abs(x - C)) <= 3]),
    "groups": (bap.GroupBall(2, 0), lambda x: [sum(cp.norm(x[:, j]) for j in range(3)) <= 2]),
    "ellipsoid": (bap.Ellipsoid(F.conj().T @ F / 9, C), lambda x: [cp.norm(F @ flat(x - C)) <= 3]),
    "diagonal": (
        bap.Ellipsoid(np.arange(9.0)),
        lambda x: [cp.norm(cp.multiply(np.arange(9) ** 0.5, flat(x))) <= 1],
    ),
    "hyperplane": (bap.Hyperplane(C, 1), lambda x: [cp.real(C.conj().ravel() @ flat(x)) == 1]),
    "affine": (bap.Affine(A, b), lambda x: [A @ flat(x) == b]),
    "sparse": (bap.Affine(scipy.sparse.csr_array(A), b), lambda x: [A @ flat(x) == b]),
    "fixed": (bap.FixedEntries(MASK, C), lambda x: [cp.diag(x) == np.diag(C)]),
    "spectral": (bap.SpectralBall(), lambda x: [cp.sigma_max(x) <= 1]),
    "nuclear": (bap.NuclearBall(2), lambda x: [cp.normNuc(x) <= 2]),
    "on": (bap.On(np.s_[1:, 0], bap.Ball(0.2, 1j)), lambda x: [cp.norm(x[1:, 0] - 1j) <= 0.2]),
    "each": (bap.Each(bap.Ball(0.7), -1), lambda x: [cp.norm(x[:, j]) <= 0.7 for j in range(3)]),
    "preimage": (bap.Preimage(A, bap.L1Ball(), b), lambda x: [cp.sum(cp.abs(A @ flat(x) + b)) <= 1]),
    "spectrum": (bap.Preimage(jnp.fft.fft, bap.L1Ball(4)), lambda x: [cp.sum(cp.abs(x @ DFT)) <= 4]),
    "real part": (bap.Preimage(jnp.real, bap.NonNegative()), lambda x: [cp.real(x) >= 0]),
    "own": (Disc(), lambda x: [cp.abs(x) <= 1]),
    "custom": (bap.Custom(lambda x, c: c + Disc().project(x - c), C), lambda x: [cp.abs(x - C) <= 1]),
    "formula": (bap.Sublevel(quartic), lambda x: [cp.sum(cp.abs(x) ** 4) <= 2]),
}


@pytest.mark.parametrize("case", [name if name in ("l1", "affine") else full(name) for name in CASES])
def test_each_set_beside_another(case):
    convex_set, constraints = CASES[case]
    sets = [convex_set, bap.Halfspace(Z, 2)]
    solution = bap.solve(Z, sets)
    assert solution.converged
    exact = by_cvxpy(Z, lambda x: [*constraints(x), cp.real(Z.conj().ravel() @ flat(x)) <= 2])
    np.testing.assert_allclose(solution.x, exact, atol=1e-6)
    y, A = solution.duals[0], getattr(convex_set, "A", None)
    if not callable(A):
        y = (
            y * C
            if case == "hyperplane"
            else y
            if A is None
            else (y @ CASES["affine"][0].A.conj()).reshape(3, 3)
        )
        np.testing.assert_allclose(Z - y - solution.duals[1] * Z, solution.x, atol=1e-7)
    np.testing.assert_allclose(bap.project(Z, sets, init=solution.duals), exact, atol=1e-6)


DENSITY = [bap.PSDCone(), bap.Hyperplane(np.eye(2), 1)]


@pytest.mark.parametrize("solver", [name if name == "auto" else full(name) for name in SOLVERS])
def test_the_nearest_density_matrix_in_single_precision(solver, float32):
    x = bap.project([[0.5, 1j], [-1j, 0.5]], DENSITY, SOLVERS[solver])
    assert x.dtype == np.complex64
    np.testing.assert_allclose(x, [[0.5, 0.5j], [-0.5j, 0.5]], atol=1e-4)


def partial_trace(choi):
    return jnp.einsum("ikjk->ij", choi.reshape(2, 2, 2, 2))


@pytest.mark.full
def test_the_nearest_quantum_channel_and_its_derivatives():
    sets = [bap.PSDCone(), bap.Preimage(partial_trace, bap.FixedEntries(True, np.eye(2)))]
    choi, direction, cotangent = gaussian(3, 4, 4)

    def exact(point):
        return by_cvxpy(point, lambda x: [x == x.H, x >> 0, cp.partial_trace(x, (2, 2), 1) == np.eye(2)])

    @jax.jit
    def everything(choi):
        x, linear = jax.linearize(lambda choi: bap.project(choi, sets), choi)
        return x, linear(direction), jax.linear_transpose(linear, choi)(cotangent)[0]

    x, forward, reverse = everything(choi)
    slope = (exact(choi + 1e-4 * direction) - exact(choi - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(x, exact(choi), atol=1e-6)
    np.testing.assert_allclose(forward, slope, atol=1e-5)
    np.testing.assert_allclose(np.sum(reverse * direction).real, np.sum(cotangent * slope).real, atol=1e-5)


@pytest.mark.parametrize("metric", ["weights", full("matrix")])
def test_a_metric_soft_equations_and_values_for_each_point(metric):
    root = F + 4 * np.eye(9) if metric == "matrix" else np.diag(rng.uniform(0.5, 2, 9))
    W = root.conj().T @ root if metric == "matrix" else np.diag(root).reshape(3, 3) ** 2
    rows, centers, weights = np.stack([A, A[::-1]]), np.stack([C, -C]), np.array([0.2, 3])
    sets = [bap.Soft(bap.Affine(bap.PerPoint(rows), b), weights), bap.Ball(2, bap.PerPoint(centers))]
    for x, A_i, c in zip(bap.project_batch(np.stack([Z, Z]), sets, metric=W), rows, centers, strict=True):
        exact = by_cvxpy(
            Z,
            lambda x, c=c: [cp.norm(flat(x - c)) <= 2],
            lambda x, A=A_i: weights @ cp.abs(A @ flat(x) - b),
            root,
        )
        np.testing.assert_allclose(x, exact, atol=1e-6)


def test_complex_measurements_of_a_real_point():
    np.testing.assert_allclose(
        bap.Affine(A, b).project(Z.real), by_cvxpy(Z.real, lambda x: [A @ flat(x) == b]), atol=1e-7
    )


@pytest.mark.full
def test_an_optimiser_on_complex_parameters():
    optimiser, params = (
        bap.optax.projected(optax.sgd(0.5), bap.Ball()),
        {"u": jnp.asarray(C[0]), "v": jnp.asarray(C[1])},
    )
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for _ in range(60):
        updates, state = update({"u": params["u"] - Z[0], "v": params["v"] - Z[1]}, state, params)
        params = optax.apply_updates(params, updates)
    np.testing.assert_allclose([params["u"], params["v"]], Z[:2] / np.linalg.norm(Z[:2]), atol=1e-6)
