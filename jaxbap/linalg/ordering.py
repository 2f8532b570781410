"""Cuthill and McKee's order of a graph's nodes, which keeps neighbours close.

SciPy's starts from any node of least degree, and which one depends on the processor's sort. A start in the
middle of the graph doubles the band.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

_SEARCHES = 3  # more seldom find a narrower band


def _searches(graph: scipy.sparse.csr_array) -> Iterator[np.ndarray]:
    """Breadth-first orders, component by component. Each starts where the one before ended."""
    n, component = graph.shape[0], connected_components(graph, directed=False)[1]
    starts = np.unique(component, return_index=True)[1]
    for _ in range(_SEARCHES):
        links = np.append(graph.indices, starts)  # of one more node, from which one search reaches all
        rooted = scipy.sparse.csr_array(
            (np.ones(len(links)), links, np.append(graph.indptr, len(links))), (n + 1, n + 1)
        )
        order = breadth_first_order(rooted, n, return_predecessors=False)[1:]
        order = order[np.argsort(component[order], kind="stable")]
        yield order
        starts = order[np.cumsum(np.bincount(component)) - 1]


def narrow_order(graph: scipy.sparse.csr_array) -> tuple[np.ndarray, int]:
    """The nodes of a symmetric graph in order, and how far apart that leaves neighbours: at least 1."""
    by_degree = np.argsort(np.diff(graph.indptr), kind="stable")
    graph = graph[by_degree][:, by_degree].sorted_indices()
    i, j = graph.nonzero()

    def reach(order: np.ndarray) -> int:
        place = np.argsort(order)
        return int(np.max(place[i] - place[j], initial=1))

    best = min(_searches(graph), key=reach)
    return by_degree[best[::-1]], reach(best)
