"""Radiotherapy: beamlet intensities near a predicted plan, which deliver the prescribed dose. Synthetic."""

from typing import Any

import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Cones, Program
from benchmarks.real.base import Problem

_BEAMS, _PRESCRIPTION = 7, 60.0  # in gray


def _influence(voxels: np.ndarray, beamlets: int) -> np.ndarray:
    """The dose in each voxel from each beamlet: a Gaussian pencil that fades with depth."""
    angles, offsets = 2 * np.pi * np.arange(_BEAMS) / _BEAMS, np.linspace(-0.45, 0.45, beamlets)
    in_beam_frame = voxels[:, None, None] * np.exp(-1j * angles)[:, None]
    profile = np.exp(-(((in_beam_frame.imag - offsets) / (offsets[1] - offsets[0])) ** 2))
    dose = np.where(profile > 1e-3, profile, 0) * np.exp(-0.5 * (1 + in_beam_frame.real))
    return dose.reshape(len(voxels), -1)


def radiotherapy(seed: int = 0, points: int = 16, beamlets: int = 24) -> Problem:
    """A slice of a body. The tumour's dose has a window, tissue's a cap, and an organ's a cap on its RMS."""
    rng, axis = np.random.default_rng(seed), np.linspace(-1, 1, 2 * beamlets)
    voxels = np.add.outer(axis, 1j * axis).ravel()  # as complex numbers
    voxels = voxels[abs(voxels) < 1]
    in_tumour, in_organ = abs(voxels) < 0.28, abs(voxels - 0.5) < 0.15
    influence = _influence(voxels, beamlets)
    level = _PRESCRIPTION / influence[in_tumour].sum(axis=1).mean()
    even = level * influence.sum(axis=1)  # the dose of equal intensities
    lower = np.where(in_tumour, min(0.95 * _PRESCRIPTION, even[in_tumour].min()), -np.inf)
    upper = np.where(in_tumour, 1.07 * _PRESCRIPTION, 1.1 * even.max())
    dose, organ = sparse.csr_array(influence), sparse.csr_array(influence[in_organ])
    radius = np.linalg.norm(even[in_organ]) * rng.uniform(0.6, 0.9, points)
    predicted = level * rng.lognormal(0, 0.5, (points, dose.shape[1]))
    fixed = [bap.NonNegative(), bap.Polyhedron(dose, lower, upper)]
    G = sparse.vstack([sparse.csr_array((1, dose.shape[1])), organ], "csr")

    def state(radius: Any) -> dict[str, Any]:
        return {"sets": [*fixed, bap.Preimage(organ, bap.Ball(radius))]}

    def program(i: int) -> Program:
        cones = Cones(G, np.pad(radius[i : i + 1], (0, organ.shape[0])), [G.shape[0]])
        return Program(predicted[i], C=dose, lower=lower, upper=upper, floor=0, cones=cones)

    return Problem(predicted, {"radius": radius}, state, program)
