"""The families at their sizes, and the methods that a default run takes for each."""

import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.search import curved, polyhedra, singular
from tests.search.batch import Batch
from tests.search.reference import reference

FEWEST_POINTS = 8


class Entry(NamedTuple):
    family: Callable[..., Batch]
    size: int
    methods: str  # each costs a compilation, so the families take them in rotation
    share: float = 1  # of the points, where their references are slow

    @property
    def name(self):
        return self.family.__name__

    def draw(self, points, seed):
        """The same problems and references, whatever else is run."""
        rng = np.random.default_rng([seed, zlib.crc32(self.name.encode()), self.size])
        return reference(self.family(rng, max(round(points * self.share), FEWEST_POINTS), self.size), rng)


CATALOGUE = [
    Entry(polyhedra.ramp, 30, "auto douglas-rachford"),
    Entry(polyhedra.ramp, 300, "auto active-set", 0.1),
    Entry(polyhedra.far_ramp, 12, "auto sweeps"),
    Entry(polyhedra.paths, 5, "auto active-set interior-point"),
    Entry(polyhedra.paths, 12, "auto", 0.1),
    Entry(polyhedra.knapsack, 30, "auto dual-newton interior-point"),
    Entry(polyhedra.masks, 16, "auto interior-point"),
    Entry(polyhedra.assignment, 5, "auto sweeps-alone"),
    Entry(polyhedra.round_numbers, 8, "auto douglas-rachford-alone dykstra"),
    Entry(polyhedra.programme, 6, "auto interior-point shqp"),
    Entry(polyhedra.monotone, 16, "auto"),
    Entry(polyhedra.sparse_box, 6, "auto"),
    Entry(polyhedra.variation, 8, "auto interior-point"),
    Entry(polyhedra.soft_rows, 5, "auto interior-point"),
    Entry(polyhedra.squared_rows, 6, "auto sweeps"),
    Entry(polyhedra.deviations, 5, "auto"),
    Entry(polyhedra.wedge, 3, "auto"),
    Entry(polyhedra.wedge_in_ball, 3, "auto"),
    Entry(polyhedra.thin_cone, 64, "auto"),
    Entry(curved.touching, 3, "auto"),
    Entry(curved.touching_rows, 80, "auto interior-point", 0.2),
    Entry(curved.soft_ball, 3, "auto interior-point"),
    Entry(curved.ellipsoid, 6, "auto"),
    Entry(curved.second_order_cone, 5, "auto apg"),
    Entry(curved.group_ball, 4, "auto interior-point"),
    Entry(curved.spectral_ball, 4, "auto interior-point"),
    Entry(curved.custom, 5, "auto"),
    Entry(curved.exponential_cone, 3, "auto interior-point"),
    Entry(curved.power_cone, 3, "auto interior-point"),
    Entry(curved.sublevel, 6, "auto"),
    Entry(curved.correlation, 5, "auto interior-point"),
    Entry(singular.linear_programme, 8, "auto"),
    Entry(singular.low_rank, 8, "auto"),
    Entry(singular.lasso, 6, "auto"),
    Entry(singular.cheapest_in_ball, 5, "auto"),
    Entry(singular.entropy, 6, "auto"),
    Entry(singular.least_eigenvector, 4, "auto"),
    Entry(singular.close_eigenvalues, 4, "auto"),
]
