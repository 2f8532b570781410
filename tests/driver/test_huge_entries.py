"""Masked scores, and other points that dwarf their answers."""

import jax
import numpy as np
import pytest

import jaxbap as bap
from tests.helpers import by_daqp, full

LOWEST, CAPPED = np.finfo(np.float32).min, [0.45, 0.45, 0.1, 0]
BUDGET, CAP = bap.Hyperplane(np.ones(4), 1), bap.Box(0, 0.45)
ROWS = bap.Polyhedron(np.vstack([-2 * np.eye(4), np.ones(4)]), [-0.9] * 4 + [1], [0] * 4 + [1])


@pytest.mark.parametrize(
    ("sets", "solver", "expected"),
    [
        ([BUDGET, CAP], None, CAPPED),
        ([bap.Simplex(), CAP], None, CAPPED),
        ([bap.Simplex()], None, [0.6, 0.4, 0, 0]),
        full([ROWS], None, CAPPED),
        full([BUDGET, CAP], bap.Dykstra(), CAPPED),
        full(
            [bap.On(np.s_[1:], bap.NonNegative()), bap.Ball()], None, np.array([1, 0.8, 0.1, 0]) / 1.65**0.5
        ),
    ],
)
@pytest.mark.parametrize("x64", [False, full(True)])
def test_a_masked_entry_gives_the_exact_answer(sets, solver, expected, x64):
    points = np.array([[1, 0.8, 0.1, mask] for mask in (-1e4, -1e9, LOWEST, -np.inf)])
    with jax.enable_x64(x64):
        solutions = bap.solve_batch(points, sets, solver)
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.x, [expected] * 4, atol=1e-6 if x64 else 2e-5)
    np.testing.assert_array_equal(np.asarray(solutions.x)[:, 3], 0)
    np.testing.assert_allclose(np.asarray(solutions.lower_bound)[:2], [1e4, 1e9], rtol=1e-5)
    assert not any(np.isnan(dual).any() for dual in solutions.duals)


def test_the_duals_and_the_derivative_of_a_masked_point(float32):
    point, weights = np.float32([1, 0.9, 0.6, -1e9, 1e9]), np.float32([1, 2, 1, 3, 1])
    sets = [bap.Hyperplane(np.ones(5), 2), bap.Box(0, 1)]

    def solve(point):
        solution = bap.solve(point, sets, metric=weights)
        return solution.x, solution

    J, solution = jax.jit(jax.jacrev(solve, has_aux=True))(point)
    np.testing.assert_allclose(solution.x, [0.4, 0.6, 0, 0, 1], atol=1e-5)
    np.testing.assert_allclose(sum(solution.duals), weights * (point - solution.x), rtol=1e-4)
    np.testing.assert_array_equal(J[:, 3:], 0)
    np.testing.assert_allclose(J[3:], 0, atol=1e-6)


def test_huge_entries_that_no_bound_holds(float32):
    """The caps force the masked entries up, or a ball holds the entry."""
    points = np.array(
        [[1, 0.8, -1e9, -1e9], [1, 0.8, -1e5, -1e9], [1, 0.8, -np.inf, -np.inf], [1, 0.8, np.nan, -np.inf]]
    )
    solutions = bap.solve_batch(points, [BUDGET, CAP])
    assert solutions.status.tolist() == [bap.Status.CONVERGED] * 2 + [bap.Status.INVALID] * 2
    np.testing.assert_allclose(solutions.x[:2], [[0.45, 0.45, 0.05, 0.05], CAPPED], atol=1e-5)
    assert bap.solve([1, -np.inf], bap.Ball()).status == bap.Status.INVALID


@pytest.mark.parametrize("solver", [None, full(bap.Dykstra())])
def test_a_converged_answer_lies_in_the_sets_at_its_own_scale(solver, float32):
    rng = np.random.default_rng(0)
    A, scales = rng.normal(size=(9, 6)), np.logspace(0, 12, 13)[:, None]
    points = rng.normal(size=(26, 6)) * np.vstack([scales * np.ones(6), 1 + scales * (np.arange(6) == 0)])
    A, points = np.float32(A), np.float32(points)
    solutions = bap.solve_batch(points, bap.Polyhedron(A, -1, 1), solver, max_steps=4000)
    assert solutions.converged[: 8 if solver is None else 2].all()
    assert solver is not None or solutions.converged[abs(points).max(1) < 1e7].all()
    for x, point in zip(*(np.asarray(a)[solutions.converged] for a in (solutions.x, points)), strict=True):
        assert np.all(abs(A @ x) - 1 <= 1e-4 * np.linalg.norm(x) * np.linalg.norm(A, axis=1))
        if abs(point).max() < 1e7 and solver is None:
            assert np.linalg.norm(x - by_daqp(point, A, -1, 1)) <= 1e-4 * np.linalg.norm(x)


@pytest.mark.full
def test_many_masks_in_a_long_row_of_scores(float32):
    rng = np.random.default_rng(1)
    scores = np.where(rng.random((4, 5000)) < 0.7, -np.inf, 10 * rng.normal(size=(4, 5000))).astype(
        np.float32
    )
    for row, x in zip(scores, bap.project_batch(scores, [bap.Simplex(), bap.Box(0, 0.3)]), strict=True):
        top = np.argsort(row)[-30:]
        exact = by_daqp(row[top], np.vstack([np.eye(30), np.ones(30)]), [0] * 30 + [1], [0.3] * 30 + [1])
        np.testing.assert_allclose(x[top], exact, atol=3e-5)
        assert x.sum() == pytest.approx(1, abs=1e-4)
