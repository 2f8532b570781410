"""Why a solve stopped."""

import enum


class Status(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0  # x is the projection, to the tolerance
    MAX_STEPS = 1  # the steps ran out before that could be shown
    INFEASIBLE = 2  # the sets have no common point
    INVALID = 3  # the point or a traced parameter is not acceptable, or a projection gave NaN
