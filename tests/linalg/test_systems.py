"""Each way of solving the system, against NumPy on the whole matrix."""

import functools

import jax
import numpy as np
import pytest
import scipy.sparse

from jaxbap.linalg import band, dense, ldl
from jaxbap.linalg.ordering import minimum_degree
from tests.helpers import full

rng = np.random.default_rng(0)


def rows(m, n, width, dense_rows=0, dense_columns=0):
    """A shuffled band, below a few rows with one entry."""
    A = rng.normal(size=(m, n)) * (abs(np.arange(m)[:, None] * n / m - np.arange(n)) < width)
    A[:dense_rows], A[:, :dense_columns] = 1, 2
    return np.vstack([np.eye(n)[:5], rng.permutation(rng.permutation(A), axis=1)])


def graph_of(A):
    """That of the system, whose nodes are the variables and then the rows."""
    A, nodes = scipy.sparse.coo_array(A), sum(A.shape)
    return scipy.sparse.csr_array((np.ones(A.nnz), (A.shape[1] + A.row, A.col)), (nodes, nodes))


def check(factor, A, points=3):
    """For a batch under `vmap`, or for one point without it."""
    m, n = A.shape
    h, e = rng.uniform(1, 2, (points, n)), 10 ** rng.uniform(-3, 3, (points, m))
    data = h, e, rng.normal(size=h.shape), rng.normal(size=e.shape)

    def solve(h, e, rx, ry):
        return jax.numpy.concatenate(factor(h, e)(rx, ry))

    found = jax.jit(jax.vmap(solve))(*data) if points > 1 else [jax.jit(solve)(*(a[0] for a in data))]
    for x, h, e, rx, ry in zip(found, *data, strict=True):
        exact = np.linalg.solve(np.block([[np.diag(h), A.T], [A, -np.diag(e)]]), np.append(rx, ry))
        np.testing.assert_allclose(x, exact, atol=1e-7 * abs(exact).max())


@pytest.mark.parametrize("shape", [(6, 20), (50, 40)])
def test_dense(shape):
    A = rng.normal(size=shape)
    check(functools.partial(dense.factor, A), A)


SHAPES = [(150, 200, 1.5, 1, 0), full((400, 120, 3, 2, 1)), full((300, 400, 25, 0, 1))]


@pytest.mark.parametrize("points", [1, full(3)])
@pytest.mark.parametrize("shape", SHAPES)
def test_banded_with_dense_rows_and_columns(shape, points):
    A = rows(*shape)
    coo = scipy.sparse.coo_array(A)
    orderings = band.orderings(coo.row, coo.col, *A.shape, indefinite=False)
    assert {ordering.by_rows for ordering in orderings} == {False, True}
    for by_rows in (False, True):
        ordering = min((o for o in orderings if o.by_rows == by_rows), key=lambda o: o.entries)
        assert ordering.length > 2
        assert ordering.border > 0
        check(
            functools.partial(band.factor, ordering, coo.row, coo.col, jax.numpy.array(coo.data)), A, points
        )


@pytest.mark.parametrize(("points", "waves"), [full(1, False), (3, False), (3, True)])
@pytest.mark.parametrize("shape", SHAPES)
def test_sparse_with_dense_rows_and_columns(shape, points, waves):
    A = rows(*shape)
    coo, n = scipy.sparse.coo_array(A), A.shape[1]
    elimination = minimum_degree(graph_of(A), np.arange(0))
    assert sorted(elimination.order) == list(range(sum(A.shape)))
    tables = ldl.tables(elimination, n + coo.row, coo.col, np.arange(sum(A.shape)) < n, waves)
    check(functools.partial(ldl.factor, tables, coo.data), A, points)


@pytest.mark.full
def test_a_factor_past_the_limit_is_not_planned():
    A = scipy.sparse.random_array((20_000, 30_000), density=2e-4, rng=rng)
    assert band.orderings(A.row, A.col, *A.shape, indefinite=False) == []
    assert minimum_degree(graph_of(A), np.arange(0)) is None
