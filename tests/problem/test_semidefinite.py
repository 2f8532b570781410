"""Singular metrics: linear programmes, auxiliary variables, and objectives that have no least value."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sparse
from jax.experimental.sparse import BCOO
from scipy.optimize import linprog

import jaxbap as bap
from benchmarks import quadratic
from tests.helpers import full

rng = np.random.default_rng(0)


def programme(n=6, m=10):
    return rng.normal(size=(m, n)), rng.uniform(0.5, 1.5, m), rng.normal(size=(24, n))


@pytest.mark.parametrize("dtype", ["float32", full("float64")])
def test_a_linear_programme_has_the_vertex_the_prices_and_their_derivatives(dtype):
    G, h, costs = (a.astype(dtype) for a in programme())

    def least(h, costs):
        sets = [bap.Halfspaces(G, h), bap.Box(-2, 2)]
        solution = bap.solve_batch(0 * costs, sets, metric=0, linear=bap.PerPoint(costs))
        return jnp.vdot(solution.x, costs), solution

    with jax.enable_x64(dtype == "float64"):
        (in_h, in_costs), solution = jax.device_get(jax.jit(jax.grad(least, (0, 1), has_aux=True))(h, costs))
    exact = [linprog(cost, G, h, bounds=(-2, 2)) for cost in costs]
    prices = np.array([-each.ineqlin.marginals for each in exact])
    assert solution.converged.all()
    np.testing.assert_allclose(solution.x, [each.x for each in exact], atol=2e-6)
    np.testing.assert_allclose(solution.duals[0], prices, atol=1e-5)
    np.testing.assert_allclose(in_costs, solution.x, atol=1e-5)  # the vertex does not move with the costs
    np.testing.assert_allclose(in_h, -prices.sum(0), atol=1e-4)


@pytest.mark.full
@pytest.mark.parametrize(("size", "cost"), [(1e-8, 1e6), (1e7, 1e-9), (1e5, 1e5)])
def test_a_linear_programme_in_any_units(size, cost):
    G, h, costs = programme()
    sets = [bap.Halfspaces(G, size * h), bap.Box(-2 * size, 2 * size)]
    X = bap.project_batch(0 * costs, sets, metric=0, linear=bap.PerPoint(cost * costs))
    np.testing.assert_allclose(X / size, [linprog(c, G, h, bounds=(-2, 2)).x for c in costs], atol=1e-6)


def test_unbounded_and_infeasible_points_say_which_they_are():
    """x₀ + x₁ is between the bounds, and x₂ ≥ 0. The fourth has a ray, but no feasible point."""
    costs = np.array([[1, 1, 1], [1, 0, 0], [1, 1, -1], [1, 0, 0], [1, 1, 0.0]])
    floors = np.array([0, 0, 0, 2, 2.0])
    sets = [
        bap.Halfspace([1, 1, 0], 1),
        bap.Halfspace([-1, -1, 0], bap.PerPoint(-floors)),
        bap.On(2, bap.NonNegative()),
    ]
    call = 0 * costs, sets
    solution = bap.solve_batch(*call, metric=0, linear=bap.PerPoint(costs))
    names = ["CONVERGED", "UNBOUNDED", "UNBOUNDED", "INFEASIBLE", "INFEASIBLE"]
    assert [bap.Status(status).name for status in solution.status.tolist()] == names
    assert abs(solution.x[0] @ costs[0]) < 1e-8
    with pytest.raises(bap.ProjectionError, match="4 of 5 points failed. Point 1 is UNBOUNDED"):
        bap.project_batch(*call, metric=0, linear=bap.PerPoint(costs))


@pytest.mark.full
@pytest.mark.parametrize(
    ("convex_set", "bounded", "unbounded"),
    [
        (bap.SecondOrderCone(), [0.5, 0, 1], [2, 0, 1]),
        (bap.ExponentialCone(), [-1, 0, 1], [1, 0, 1]),
        (bap.On(np.s_[:2], bap.Ball()), [1, 1, 0], [1, 1, 1]),
        (bap.Soft(bap.Box(0, 0), 2.0), [1, -1, 1], [3, 0, 0]),
        (bap.Sublevel(lambda x: x[0] ** 2 + x[1] ** 2 - x[2]), [1, 1, 1], [0, 0, -1]),
    ],
)
def test_a_ray_must_stay_in_each_kind_of_set(convex_set, bounded, unbounded):
    costs = np.array([bounded, unbounded], float)
    solution = bap.solve_batch(0 * costs, convex_set, metric=0, linear=bap.PerPoint(costs))
    assert solution.status.tolist() == [bap.Status.CONVERGED, bap.Status.UNBOUNDED]


def test_an_auxiliary_variable_that_is_not_unique_leaves_the_derivative_of_the_rest(float32):
    """The ℓ₁ ball as −t ≤ x ≤ t and Σt ≤ radius. Inside it, t has room."""
    rows = np.block([[np.eye(4), -np.eye(4)], [-np.eye(4), -np.eye(4)]])
    points = np.float32(rng.normal(size=(16, 4)) * np.repeat([0.2, 2], 8)[:, None])

    def lifted(d, radius):
        sets = [bap.Halfspaces(rows, 0), bap.Halfspace(np.repeat([0, 1], 4), radius)]
        return bap.project(jnp.pad(d, (0, 4)), sets, metric=np.repeat([1, 0], 4))

    def jacobians(fn):
        return jax.jit(jax.vmap(jax.jacrev(fn, (0, 1)), (0, None)))(points, 2.0)

    for found, right in zip(jacobians(lifted), jacobians(lambda d, r: bap.L1Ball(r).project(d)), strict=True):
        np.testing.assert_allclose(found[:, :4], right, atol=1e-4)
        assert np.abs(found).max() < 100


def low_rank(n=80):
    root = sparse.random_array((n // 2, n), density=0.04, rng=rng)
    return sparse.csr_array(root.T @ root), rng.normal(size=n)


def least_by_clarabel(W, q):
    x = cp.Variable(len(q))
    objective = cp.quad_form(x, cp.psd_wrap(W)) / 2 + q @ x
    return cp.Problem(cp.Minimize(objective), [cp.abs(x) <= 1, cp.sum(x) == 1]).solve(cp.CLARABEL), x.value


@pytest.mark.parametrize(
    "form", [sparse.lil_matrix, full(BCOO.from_scipy_sparse), full(sparse.csr_array.toarray)]
)
def test_a_singular_matrix_in_any_format(form):
    W, q = low_rank()
    x = np.asarray(
        bap.project(0 * q, [bap.Box(-1, 1), bap.Hyperplane(0 * q + 1, 1)], metric=form(W), linear=q)
    )
    assert x @ W @ x / 2 + q @ x == pytest.approx(least_by_clarabel(W, q)[0], rel=1e-7)


@pytest.mark.full
@pytest.mark.parametrize("dense", [False, True])
def test_the_derivative_in_a_traced_singular_matrix(dense):
    """That of the least value in W is xxᵀ / 2."""
    W, q = low_rank()
    given = BCOO.from_scipy_sparse(W)

    def least(scale, **options):
        metric = scale * W.toarray() if dense else BCOO((scale * given.data, given.indices), shape=W.shape)
        sets = [bap.Box(-1, 1), bap.Hyperplane(0 * q + 1, 1)]
        solution = bap.solve(0 * q, sets, metric=metric, linear=q, **options)
        return scale * solution.x @ W.toarray() @ solution.x / 2 + q @ solution.x, solution.status

    slope, status = jax.jit(jax.grad(lambda scale: least(scale, semidefinite=True), has_aux=True))(1.0)
    x = least_by_clarabel(W, q)[1]
    assert status == bap.Status.CONVERGED and slope == pytest.approx(x @ W @ x / 2, rel=1e-5)
    assert jax.jit(least)(1.0)[1] == bap.Status.INVALID
    assert jax.jit(lambda scale: least(scale, semidefinite=True))(-1.0)[1] == bap.Status.INVALID


@pytest.mark.full
def test_a_smoothed_linear_programme_has_the_slope_of_its_barrier_problem(float32):
    """On the interval from 0 to 1 that has c = μ/x − μ/(1 − x)."""
    costs, mu = np.array([1, -0.5, 0.01]), 0.1
    x = (costs + 2 * mu - np.hypot(costs, 2 * mu)) / (2 * costs)
    slopes = jax.jacrev(lambda c: bap.project(0 * c, bap.Box(0, 1), metric=0, linear=c, smoothing=mu))(costs)
    np.testing.assert_allclose(slopes, np.diag(-1 / (mu / x**2 + mu / (1 - x) ** 2)), rtol=1e-4, atol=1e-6)


@pytest.mark.full
def least_eigenvector(gaps):
    vectors = np.linalg.qr(np.random.default_rng(1).normal(size=(len(gaps), 4, 4))).Q
    values = np.array([[-2, gap - 2, 0, 1] for gap in gaps])

    def answer(cost):
        vector = jnp.linalg.eigh(cost).eigenvectors[:, 0]
        return jnp.outer(vector, vector)

    return [bap.PSDCone(), bap.Hyperplane(np.eye(4), 1)], vectors * values[:, None] @ vectors.mT, answer


def cheapest_in_each_ball(gaps):
    costs = np.random.default_rng(1).normal(size=(len(gaps), 3, 4))
    costs[:, 0] *= gaps[:, None]
    return bap.Each(bap.Ball()), costs, lambda cost: -cost / jnp.linalg.norm(cost, axis=1, keepdims=True)


@pytest.mark.parametrize("problem", [least_eigenvector, full(cheapest_in_each_ball)])
def test_the_derivative_where_a_small_multiplier_holds_x_on_a_cone(problem):
    sets, costs, answer = problem(np.geomspace(3e-5, 0.1, 48))
    costs, along = (
        costs.astype("float32"),
        np.random.default_rng(2).normal(size=costs.shape).astype("float32"),
    )
    _, expected = jax.jvp(jax.vmap(answer), (costs.astype(float),), (along.astype(float),))

    def cheapest(costs):
        return bap.project_batch(0 * costs, sets, metric=0, linear=bap.PerPoint(costs))

    with jax.enable_x64(False):
        _, slopes = jax.jit(lambda costs, along: jax.jvp(cheapest, (costs,), (along,)))(costs, along)
    errors, sizes = np.linalg.norm([slopes - expected, expected], axis=(2, 3))
    np.testing.assert_array_less(errors, 1e-3 * sizes)


def test_a_warm_start_changes_no_answer():
    G, h, (cost, other, *_) = programme()
    sets = [bap.Halfspaces(G, h), bap.Box(-2, 2)]
    start = bap.solve(0 * cost, sets, metric=0, linear=other)
    assert start.converged
    x = bap.project(0 * cost, sets, metric=0, linear=cost, init=start)
    np.testing.assert_allclose(x, linprog(cost, G, h, bounds=(-2, 2)).x, atol=1e-7)


@pytest.mark.full
def test_a_definite_sparse_metric_serves_any_set_and_solver():
    W, d = sparse.diags_array([-1, 3.0, -1], offsets=[-1, 0, 1], shape=(80, 80)), rng.normal(size=80)
    own = bap.Custom(lambda x: jnp.clip(x, 0, 1))
    exact = bap.project(d, bap.Box(0, 1), metric=W.toarray())
    for sets, solver in ((bap.Box(0, 1), None), (own, None), (bap.Box(0, 1), bap.Dykstra())):
        np.testing.assert_allclose(bap.project(d, sets, solver, metric=W), exact, atol=1e-6)


def test_what_no_method_takes_is_refused_by_name():
    own = bap.Custom(lambda x: jnp.clip(x, 0, 1))
    with pytest.raises(ValueError, match=r"sets\[1\] \(Custom\).*built-in sets"):
        bap.project([1, 2], [bap.Ball(), own], metric=[1, 0])
    with pytest.raises(ValueError, match="Dykstra. Use Auto"):
        bap.project([1, 2], bap.Ball(), bap.Dykstra(), metric=[1, 0])
    indefinite = sparse.diags_array([1, 1.0, 1], offsets=[-1, 0, 1], shape=(80, 80))
    for metric in (indefinite, indefinite.toarray()):
        with pytest.raises(ValueError, match="metric must be positive semidefinite"):
            bap.project(np.zeros(80), bap.Ball(), metric=metric)


@pytest.mark.parametrize("name", [name if name == "HS51" else full(name) for name in quadratic.NAMES])
def test_public_programmes(name, data):
    p = quadratic.load(name)
    solution = p.solve()
    assert solution.converged and max(p.errors(solution.x)) <= 1e-6
