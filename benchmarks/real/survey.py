"""Survey calibration: weights near the design's, which reproduce a census's totals. Synthetic."""

from typing import Any

import numpy as np

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_CATEGORIES = (2, 8, 12, 5)  # of sex, age, region and education
_LEAST, _MOST = 0.6, 1.6  # times the design weight


def survey(seed: int = 0, points: int = 16, respondents: int = 5000) -> Problem:
    """The chi-squared distance, with bounds. Each point is a replicate of the design weights.

    Every margin sums to the population, so the rows are dependent. The last row is income, in currency.
    """
    rng = np.random.default_rng(seed)
    margins = [np.eye(k)[:, rng.choice(k, respondents, p=rng.dirichlet(np.full(k, 8)))] for k in _CATEGORIES]
    income, design = rng.lognormal(10, 0.7, respondents), rng.lognormal(6, 0.5, respondents)
    rows = np.vstack([*margins, income])
    independent = np.vstack([margins[0], *(margin[1:] for margin in margins[1:]), income])
    response_bias = np.exp(0.15 * rng.normal(size=len(rows) - 1) @ rows[:-1])
    population = design * response_bias.clip(_LEAST + 0.05, _MOST - 0.05)
    replicates = design * rng.choice([0.7, 1.3], (points, respondents))
    floor, ceiling = _LEAST * design, _MOST * design
    sets = [bap.Affine(rows, rows @ population), bap.Box(floor, ceiling)]

    def state(metric: Any) -> dict[str, Any]:
        return {"sets": sets, "metric": metric}

    def program(i: int) -> Program:
        totals = {"A": independent, "b": independent @ population}
        return Program(replicates[i], 1 / replicates[i], floor=floor, ceiling=ceiling, **totals)

    return Problem(replicates, {"metric": 1 / replicates}, state, program)
