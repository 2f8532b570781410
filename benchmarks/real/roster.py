"""Staff scheduling: the relaxed roster nearest to a table of preferences. Synthetic."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_DAYS, _MOST_IN_A_WEEK = 14, 5
_EARLY, _LATE, _NIGHT, _OFF = np.eye(4)


def _kron(staff: Any, days: Any, shifts: Any) -> sparse.csr_array:
    staff, days, shifts = (sparse.csr_array(np.atleast_2d(factor)) for factor in (staff, days, shifts))
    return sparse.kron(sparse.kron(staff, days, "csr"), shifts, "csr")


def roster(seed: int = 0, points: int = 32, nurses: int = 20) -> Problem:
    """x[nurse, day] is a distribution over three shifts and a day off.

    Each shift needs its cover, nobody works over five days in any seven, and no day shift follows a night.
    """
    rng, each, day = np.random.default_rng(seed), np.eye(nurses), np.eye(_DAYS)
    weeks = np.array([day[first : first + 7].sum(axis=0) for first in range(_DAYS - 6)])
    cover = _kron(np.ones(nurses), day, [_EARLY, _LATE, _NIGHT])
    workload = _kron(each, weeks, 1 - _OFF)
    rest = _kron(each, day[:-1], _NIGHT) + _kron(each, day[1:], _EARLY + _LATE)
    needed = np.floor(
        nurses * np.tile([0.3, 0.22, 0.15], _DAYS) * rng.uniform(0.85, 1.05, (points, 3 * _DAYS))
    )
    preferences = rng.normal(size=(points, nurses, 1, 4)) + rng.normal(size=(points, nurses, _DAYS, 4))
    rules = [bap.Simplex(axis=-1), bap.Halfspaces(workload, _MOST_IN_A_WEEK), bap.Halfspaces(rest, 1)]

    choices, C = _kron(each, day, np.ones(4)), sparse.vstack([workload, rest, -cover], "csr")
    limits = np.repeat([_MOST_IN_A_WEEK, 1], [workload.shape[0], rest.shape[0]])
    return Problem(
        preferences,
        {"needed": needed},
        lambda needed: {"sets": [*rules, bap.Polyhedron(cover, needed, np.inf)]},
        lambda i: Program(preferences[i], A=choices, b=1, C=C, upper=np.append(limits, -needed[i]), floor=0),
    )
