"""Problems from the fields of jaxbap's users. `problem(name)` makes one, and `compare` times them."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from benchmarks.real import (
    arm,
    contact,
    control_loop,
    grids,
    landing,
    path,
    quadruped,
    radiotherapy,
    roster,
    slew,
    sudoku,
    surgery,
    survey,
    tourism,
    water,
)
from benchmarks.real.base import MissingData, Problem

__all__ = ["FURTHER", "PROBLEMS", "REAL", "VARIANTS", "MissingData", "Problem", "problem"]


class Entry(NamedTuple):
    make: Callable[..., Problem]
    size: str  # the argument that a scale changes: the number of points, where the data fix the rest
    power: float = 1  # of the scale, by which that argument grows


REAL = {
    "arm": Entry(arm.arm, "obstacles"),
    "quadruped": Entry(quadruped.quadruped, "horizon"),
    "grid-dense": Entry(grids.grid_dense, "points"),
    "surgery": Entry(surgery.surgery, "parameters"),
    "grid": Entry(grids.grid, "points"),
    "tourism": Entry(tourism.tourism, "points"),
    "path": Entry(path.path, "side", 0.5),
    "sudoku": Entry(sudoku.sudoku, "points"),
    "landing": Entry(landing.landing, "stages"),
    "landing-long": Entry(partial(landing.landing, points=8, stages=150), "stages"),
    "slew": Entry(slew.slew, "samples"),
}

# These count in no mean.
VARIANTS = {
    "landing-si": Entry(partial(landing.landing, units=landing.SI), "stages"),
    "safety-scan": Entry(control_loop.safety_scan, "joints"),
}

# From other fields, with synthetic data.
FURTHER = {
    "radiotherapy": Entry(radiotherapy.radiotherapy, "beamlets", 0.5),
    "water": Entry(water.water, "hours"),
    "contact": Entry(contact.contact, "side", 0.5),
    "survey": Entry(survey.survey, "respondents"),
    "roster": Entry(roster.roster, "nurses"),
}

PROBLEMS = REAL | VARIANTS | FURTHER


def problem(name: str, seed: int = 0, scale: float = 1, **sizes: object) -> Problem:
    """About `scale` times the usual size; `sizes` go to its function. May raise `MissingData`."""
    make, size, power = PROBLEMS[name]
    usual = inspect.signature(make).parameters[size].default
    return make(seed, **{size: max(round(usual * scale**power), 1)} | sizes)
