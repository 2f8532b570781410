"""An MRI trajectory through k-space, within the gradient coils' limits on amplitude and slew rate."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Cones, Program
from benchmarks.real.base import Problem

_RADIUS, _MOST_SPEED, _MOST_ACCELERATION = 500, 17.0, 0.64


def slew(seed: int = 0, points: int = 8, samples: int = 512) -> Problem:
    """The points are spirals that turn too fast. The maps are functions, and not matrices."""
    rng, time = np.random.default_rng(seed), np.arange(samples)
    angles = time / rng.uniform(9, 14, (points, 1))
    spirals = (_RADIUS * time / samples)[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    sets = [
        bap.Preimage(lambda curve: jnp.diff(curve, axis=0), bap.Each(bap.Ball(_MOST_SPEED))),
        bap.Preimage(lambda curve: jnp.diff(curve, 2, axis=0), bap.Each(bap.Ball(_MOST_ACCELERATION))),
    ]

    sample = sparse.eye_array(samples, format="csr")
    speed = sample[1:] - sample[:-1]
    differences = sparse.vstack([speed, speed[1:] - speed[:-1]])
    radii = np.repeat([_MOST_SPEED, _MOST_ACCELERATION], [samples - 1, samples - 2])
    G = sparse.kron(differences, sparse.eye_array(3, 2, k=-1), "csr")
    cones = Cones(G, np.kron(radii, [1, 0, 0]), [3] * len(radii))
    return Problem(spirals, {}, lambda: {"sets": sets}, lambda i: Program(spirals[i], cones=cones))
