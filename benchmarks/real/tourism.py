"""Forecasts for a hierarchy of series, reconciled so that the parts add up and none is negative.

The data are 555 monthly series of Australian domestic tourism, from
rshyamsundar/gluonts-hierarchical-ICML-2021 (Apache 2.0).
"""

import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem, load

_YEAR = 12


def _fitted(series: np.ndarray) -> np.ndarray:
    """From the second year on, by regression on the last month and on the same month of the last year."""
    months = np.arange(_YEAR, len(series))
    regressors = np.column_stack([np.ones(len(months)), series[months - 1], series[months - _YEAR]])
    return regressors @ np.linalg.lstsq(regressors, series[months])[0]


def tourism(seed: int = 0, points: int = 64) -> Problem:
    """A point is a draw from one month's forecasts. A series with small residuals is moved less."""
    rng, file = np.random.default_rng(seed), load("tourism")
    summing, history = file["S"], file["Y"]
    series, leaves = summing.shape
    totals = series - leaves  # these come first
    fitted = np.apply_along_axis(_fitted, 0, history)
    deviation = np.std(history[_YEAR:] - fitted, axis=0)
    forecasts = fitted[-points:] + deviation * rng.normal(size=fitted[-points:].shape)
    coherence = sparse.hstack([sparse.eye_array(totals), sparse.csr_array(-summing[:totals])], "csr")
    sets, precision = [bap.Affine(coherence, np.zeros(totals)), bap.NonNegative()], deviation**-2
    floor = np.repeat([-np.inf, 0], [totals, leaves])  # other solvers are spared the implied bounds
    return Problem(
        forecasts,
        {},
        lambda: {"sets": sets, "metric": precision},
        lambda i: Program(forecasts[i], precision, A=coherence, floor=floor),
    )
