"""Each way of solving the system, against NumPy on the whole matrix."""

import equinox as eqx
import numpy as np
import pytest
import scipy.sparse

from jaxbap.linalg.band import analyse
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.dense import Dense
from jaxbap.numerics import replaced
from jaxbap.problem.block import Block, Kind
from jaxbap.sets.maps import Matrix, Sparse

rng = np.random.default_rng(0)


def rows(m, n, width, dense_rows=0, dense_columns=0):
    """A shuffled band, below a few rows with one entry."""
    A = rng.normal(size=(m, n)) * (abs(np.arange(m)[:, None] * n / m - np.arange(n)) < width)
    A[:dense_rows], A[:, :dense_columns] = 1, 2
    return np.vstack([np.eye(n)[:5], rng.permutation(rng.permutation(A), axis=1)])


def check(make, A):
    (m, n), solve = A.shape, eqx.filter_jit(lambda h, e, *sides: make().factor(h, e)(*sides))
    h, e, rx, ry = rng.uniform(1, 2, n), 10 ** rng.uniform(-3, 3, m), rng.normal(size=n), rng.normal(size=m)
    exact = np.linalg.solve(np.block([[np.diag(h), A.T], [A, -np.diag(e)]]), np.append(rx, ry))
    np.testing.assert_allclose(np.concatenate(solve(h, e, rx, ry)), exact, atol=1e-7 * abs(exact).max())


@pytest.mark.parametrize("shape", [(6, 20), (50, 40)])
def test_dense(shape):
    A = rng.normal(size=shape)
    check(lambda: Dense.of([Block.of_rows(A)]), A)


@pytest.mark.parametrize("shape", [(150, 200, 1.5, 1, 0), (400, 120, 3, 2, 1), (300, 400, 25, 0, 1)])
def test_banded_with_dense_rows_and_columns(shape):
    A = rows(*shape)
    coo = scipy.sparse.coo_array(A)
    band = analyse(coo.row, coo.col, *A.shape)
    assert band.length > 2
    assert band.border > 0
    matrix = Matrix(Sparse(coo.data[None], coo.row[None], coo.col[None], A.shape))
    block = replaced(Block.of_rows(A), maps=(matrix,), kind=Kind.GENERAL, shape=(1, len(A)))
    check(lambda: Banded([block], band), A)


def test_a_factor_past_the_limit_is_not_planned():
    A = scipy.sparse.random_array((20_000, 30_000), density=2e-4, rng=rng)
    assert analyse(A.row, A.col, *A.shape) is None
