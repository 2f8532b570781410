"""The orders of elimination, on graphs whose least bandwidth or fill is known."""

import numpy as np
import pytest
import scipy.sparse

from jaxbap.linalg.ordering import minimum_degree, narrow_order


def strip(n, k):
    """Each of n nodes in a row is linked to those within k. Its bandwidth is k."""
    return abs(np.subtract.outer(np.arange(n), np.arange(n))) <= k


@pytest.mark.parametrize("seed", range(5))
def test_shuffled_strips_are_found_though_the_least_degree_is_in_the_middle(seed):
    with_leaf = np.pad(strip(200, 6), (0, 1))
    with_leaf[200, 100] = with_leaf[100, 200] = True
    graph = scipy.sparse.block_diag([with_leaf, strip(90, 5), np.eye(3), np.zeros((2, 2))]).toarray()
    shuffle = np.random.default_rng(seed).permutation(len(graph))
    graph = graph[shuffle][:, shuffle]

    order, reach = narrow_order(scipy.sparse.csr_array(graph))
    assert sorted(order) == list(range(len(graph)))
    i, j = graph[order][:, order].nonzero()
    assert reach == (i - j).max() <= 6 + 1


def test_minimum_degree_lists_the_fill_that_elimination_makes():
    line = strip(18, 1)
    graph = np.kron(line, np.eye(18, dtype=bool)) | np.kron(np.eye(18, dtype=bool), line)
    order, below = minimum_degree(scipy.sparse.csr_array(graph), np.arange(0))
    assert below.shape[0] > 18**2 / 2 and below.nnz < 18**3 / 2  # a band has twice as many
    for node, listed in zip(order, below.toarray(), strict=False):
        graph[:, node] = False
        np.testing.assert_array_equal(listed != 0, graph[node])
        graph |= np.outer(graph[node], graph[node])
