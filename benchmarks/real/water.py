"""A water network: pump flows near a cheap schedule, which keep every tank within its levels. Synthetic."""

import numpy as np
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_HOUR = 3600.0


def water(seed: int = 0, points: int = 32, hours: int = 48, tanks: int = 12) -> Problem:
    """The tanks form a tree, and a pump fills each from its parent.

    A plan has a row for each hour, of flows in m³/s and then volumes in m³. The metric evens out the units.
    """
    rng, feeds = np.random.default_rng(seed), np.zeros((tanks, tanks))
    feeds[rng.integers(np.arange(1, tanks)), np.arange(1, tanks)] = 1
    net_inflow, mean_demand = np.eye(tanks) - feeds, rng.uniform(0.005, 0.05, tanks)
    mean_flow = np.linalg.solve(net_inflow, mean_demand)
    most_flow, capacity = 1.6 * mean_flow, 8 * _HOUR * mean_flow
    daily = np.sin(2 * np.pi * (np.arange(hours)[:, None] - 8) / 24)
    demand = mean_demand * (1 + 0.5 * daily) * rng.uniform(0.8, 1.2, (points, hours, tanks))
    start = capacity * rng.uniform(0.5, 0.7, (points, tanks))

    now, last = sparse.eye_array(hours), sparse.eye_array(hours, k=-1)
    flows, volumes = np.eye(tanks, 2 * tanks), np.eye(tanks, 2 * tanks, tanks)
    balance = sparse.csr_array(
        sparse.kron(now - last, volumes) - _HOUR * sparse.kron(now, net_inflow @ flows)
    )
    balance.eliminate_zeros()
    b = -_HOUR * demand
    b[:, 0] += start
    b = b.reshape(points, -1)
    ceiling = np.tile(np.append(most_flow, capacity), (hours, 1))
    floor = ceiling * np.repeat([0, 0.2], tanks)
    floor[-1, tanks:] = capacity / 2  # a reserve for the next day

    at_night = most_flow * (daily < 0) * rng.uniform(0.7, 1.3, demand.shape)
    plans = np.concatenate([at_night, np.broadcast_to(start[:, None], demand.shape)], axis=-1)
    weights, limits = ceiling**-2, bap.Box(floor, ceiling)
    flat_weights = weights.ravel()
    return Problem(
        plans,
        {"b": b},
        lambda b: {"sets": [bap.Affine(balance, b), limits], "metric": weights},
        lambda i: Program(plans[i], flat_weights, A=balance, b=b[i], floor=floor, ceiling=ceiling),
    )
