import matplotlib
import numpy as np
import pytest

import jaxbap as bap

matplotlib.use("agg")

TRACE = bap.Trace(np.array([[3.0, 4], [0, 1]]), np.array([5.0, 3]), np.array([0.5, 0.1]))


@pytest.mark.parametrize(
    ("options", "expected"), [({}, [0.5, 0.1]), ({"solution": [0, 0]}, [5, 1]), ({"dual_minimum": 1}, [4, 2])]
)
def test_convergence(options, expected):
    ax = bap.plot.convergence({"a": TRACE}, guides=True, **options)
    curve, first, second = (line.get_ydata() for line in ax.lines)
    np.testing.assert_allclose(curve, expected)
    assert (first[0] / first[1], second[0] / second[1]) == (2, 4)


def test_sets_and_paths_share_axes():
    ax = bap.plot.sets([bap.Ball(2), bap.Custom(lambda x: x.clip(0))])
    assert bap.plot.paths([1, 1], TRACE, ax=ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_xydata(), [[1, 1], [3, 4], [0, 1]])
    corners = ax.collections[-1].get_paths()[0].vertices  # of the intersection, a quarter disc
    np.testing.assert_allclose([corners.min(0), corners.max(0)], [[0, 0], [2, 2]], atol=0.03)
