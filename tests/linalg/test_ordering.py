"""The order of a band, against graphs whose least bandwidth is known."""

import numpy as np
import pytest
import scipy.sparse

from jaxbap.linalg.ordering import narrow_order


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
