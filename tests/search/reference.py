"""The true values of a batch, and its true slopes along one direction in each parameter."""

import functools
from typing import NamedTuple

import numpy as np

from tests.oracles.slopes import natural_size
from tests.search.batch import Batch, rounded
from tests.search.exact import Inexact

# Pairs of steps, tried in turn. Short ones pass fewer kinks, and long ones outgrow a far point's rounding.
# None is so short that a kink could hide from it within the rounding of float32 data near 1.
STEPS = (1e-5, 1e-6), (2e-6, 1e-6), (1e-4, 1e-5), (1e-3, 1e-4), (1e-2, 3e-3)
AGREEMENT = 2e-4  # of the differences, beside the slope's natural size


class Reference(NamedTuple):
    """NaN stands for what is not known."""

    batch: Batch  # with its data rounded to float32
    x: np.ndarray
    point_norms: np.ndarray  # of the answers without the sets
    directions: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    cotangent: np.ndarray


def slope_of(function, value):
    """At 0, if differences on both sides and at two steps agree: then there is no kink, and no noise."""

    @functools.cache
    def difference(step):
        return (function(step) - value) / step

    for long, short in STEPS:
        left, right = difference(-short), difference(short)
        slope = (left + right) / 2
        others = (difference(step) for step in (short, long, -long))
        if all(np.linalg.norm(other - slope) <= AGREEMENT * natural_size(slope) for other in others):
            return slope
    return np.full_like(value, np.nan)


def _answer(batch, data):
    try:
        return batch.exact(**data).ravel()
    except Inexact:
        return np.full(data["point"].size, np.nan)


def _slope(batch, data, x, name, direction):
    return slope_of(lambda step: _answer(batch, data | {name: data[name] + step * direction}), x)


def reference(batch, rng):
    batch = batch._replace(data={name: rounded(array) for name, array in batch.data.items()})
    each = [dict(zip(batch.data, values, strict=True)) for values in zip(*batch.data.values(), strict=True)]
    x = np.array([_answer(batch, data) for data in each])
    directions = {
        name: rounded(rng.normal(size=array.shape) * batch.units.get(name, 1))
        for name, array in batch.data.items()
    }
    slopes = {
        name: np.array([_slope(batch, data, x[i], name, along[i]) for i, data in enumerate(each)])
        for name, along in directions.items()
    }
    norms = np.array([np.linalg.norm(batch.unconstrained(**data)) for data in each])
    return Reference(batch, x, norms, directions, slopes, rounded(rng.normal(size=x.shape)))
