"""The shortest-path layer of decision-focused learning."""

import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_FEATURES, _DEGREE, _REGULARISATION = 5, 4, 0.1


def path(seed: int = 0, points: int = 64, side: int = 20) -> Problem:
    """A unit flow between opposite corners of a square grid that minimises ⟨costs, x⟩ + 0.05 ‖x‖²."""
    rng, line = np.random.default_rng(seed), sparse.eye_array(side)
    step = sparse.eye_array(side, side - 1) - sparse.eye_array(side, side - 1, k=-1)
    incidence = sparse.hstack([sparse.kron(line, step, "csr"), sparse.kron(step, line, "csr")], "csr")
    nodes, edges = incidence.shape
    supply = np.zeros(nodes)
    supply[[0, -1]] = 1, -1

    features = rng.normal(size=(points, _FEATURES))
    signal = features @ rng.binomial(1, 0.5, (_FEATURES, edges)) / np.sqrt(_FEATURES)
    costs = (1 + (3 + signal) ** _DEGREE) / 3.5**_DEGREE * rng.uniform(0.5, 1.5, signal.shape)
    scores, sets = -costs / _REGULARISATION, [bap.Affine(incidence, supply), bap.Box(0, 1)]
    independent = incidence[:-1]  # other solvers are spared the redundant row
    return Problem(
        scores,
        {},
        lambda: {"sets": sets},
        lambda i: Program(scores[i], A=independent, b=supply[:-1], floor=0, ceiling=1),
    )
