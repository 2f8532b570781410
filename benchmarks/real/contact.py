"""Structural contact: a loaded membrane that comes to rest on a rough, rigid surface. Synthetic."""

import numpy as np
import scipy.ndimage

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_TENSION, _GAP, _ROUGHNESS = 2e4, 2e-3, 4e-4  # N/m, m and m


def contact(seed: int = 0, points: int = 32, side: int = 18) -> Problem:
    """The point is the deflection without the surface, in metres, and the metric the stiffness matrix."""
    rng, line = np.random.default_rng(seed), np.eye(side)
    string = 2 * line - np.eye(side, k=1) - np.eye(side, k=-1)
    stiffness = _TENSION * (np.kron(string, line) + np.kron(line, string))
    forces = -rng.uniform(1e3, 4e3, (points, 1)) / (side + 1) ** 2 * np.ones(side**2)  # on a square metre
    free = np.linalg.solve(stiffness, forces.T).T
    bumps = scipy.ndimage.gaussian_filter(rng.normal(size=(points, side, side)), side / 12, axes=(1, 2))
    surface = (_ROUGHNESS * bumps / bumps.std() - _GAP).reshape(points, -1)
    return Problem(
        free,
        {"surface": surface},
        lambda surface: {"sets": [bap.Box(surface, np.inf)], "metric": stiffness},
        lambda i: Program(free[i], stiffness, floor=surface[i]),
    )
