"""Gradient surgery in continual learning: a step that raises the loss of no earlier task."""

import numpy as np

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_COMMON_DIRECTIONS = 8


def surgery(seed: int = 0, parameters: int = 1_000_000, tasks: int = 19) -> Problem:
    """One point, the new task's gradient, and a row for each earlier task's."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(1 + tasks, _COMMON_DIRECTIONS))
    gradients = loadings @ rng.normal(size=(_COMMON_DIRECTIONS, parameters))
    gradients += rng.normal(size=gradients.shape)
    gradients /= np.sqrt(parameters)
    new, rows = gradients[:1], -gradients[None, 1:]
    return Problem(
        new,
        {"rows": rows},
        lambda rows: {"sets": [bap.Halfspaces(rows, 0)]},
        lambda i: Program(new[i], C=rows[i], upper=0),
    )
