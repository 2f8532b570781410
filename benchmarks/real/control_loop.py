"""The safety workload as a controller meets it: one solve at each step of a `lax.scan`."""

import jaxbap as bap
from benchmarks.matrices import programs
from benchmarks.real.base import Problem
from benchmarks.workloads import safety


def safety_scan(seed: int = 0, points: int = 4096, joints: int = 7) -> Problem:
    w = safety(seed, points, joints)
    (G, h), box = w.data, w.sets[1]
    return Problem(
        w.points,
        {"G": G, "h": h},
        lambda G, h: {"sets": [bap.Halfspaces(G, h), box]},
        programs(w).__getitem__,
        in_scan=True,
    )
