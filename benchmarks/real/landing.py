"""Powered descent on Mars: the nearest plan that obeys the dynamics, the engine's limit and a glide slope.

A plan has a row for each stage, of position, velocity and the engine's acceleration.
"""

import numpy as np
import scipy.sparse as sparse
import scipy.sparse.linalg

import jaxbap as bap
from benchmarks.programs import Cones, Program
from benchmarks.real.base import Problem

SI = (1.0, 1.0, 1.0)
_SECONDS, _GRAVITY, _MOST_THRUST, _GLIDE_DEGREES = 75, np.array([0, 0, -3.7114]), 7.81, 4
_ENTRY, _ENTRY_SPREAD = np.array([2000, 0, 1500, 100, 0, -75]), np.array([100, 200, 30, 3, 5, 2])
_NOISE = np.repeat([50, 5, 0.25], 3)


def _dynamics(stages: int, entries: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Ax = b, in SI units, from each entry state to rest at the origin. Thrust is linear between stages."""
    dt = _SECONDS / (stages - 1)
    state = np.eye(2, 3)
    before, after = (
        np.array([[1, dt, dt**2 / 3], [0, 1, dt / 2]]),
        np.array([[0, 0, dt**2 / 6], [0, 0, dt / 2]]),
    )
    stage = sparse.eye_array(stages, format="csr")
    steps = sparse.kron(stage[1:], state - after) - sparse.kron(stage[:-1], before)
    along_an_axis = sparse.vstack([sparse.kron(stage[:1], state), steps, sparse.kron(stage[-1:], state)])
    A = sparse.kron(along_an_axis, sparse.eye_array(3), "csr")
    A.eliminate_zeros()
    b = np.zeros((len(entries), stages + 1, 6))
    b[:, 0], b[:, 1:-1] = entries, np.kron([dt**2 / 2, dt], _GRAVITY)
    return A, b.reshape(len(entries), -1)


def _least_thrust(A: sparse.csr_array, b: np.ndarray) -> np.ndarray:
    """The plans of least squared thrust, which ignore the cones."""
    n = A.shape[1]
    is_thrust = sparse.diags_array((np.arange(n) % 9 >= 6).astype(float))
    optimality = sparse.block_array([[is_thrust, A.T], [A, None]], format="csc")
    return scipy.sparse.linalg.splu(optimality).solve(np.pad(b, ((0, 0), (n, 0))).T)[:n].T


def landing(
    seed: int = 0, points: int = 16, stages: int = 50, units: tuple[float, ...] = (1000.0, 100.0, 5.0)
) -> Problem:
    """`units` are those of position, velocity and acceleration, in m, m/s and m/s²."""
    rng, unit = np.random.default_rng(seed), np.repeat(units, 3)
    A, b = _dynamics(stages, _ENTRY + _ENTRY_SPREAD * rng.normal(size=(points, 6)))
    plans = _least_thrust(A, b).reshape(points, stages, 9) + _NOISE * rng.normal(size=(points, stages, 9))
    row_units, column_units = np.resize(unit[:6], A.shape[0]), np.resize(unit, A.shape[1])
    A = sparse.csr_array(sparse.diags_array(1 / row_units) @ A @ sparse.diags_array(column_units))
    plans, b, thrust = plans / unit, b / row_units, _MOST_THRUST / units[2]

    tangent = np.tan(np.radians(_GLIDE_DEGREES))
    glide = bap.Preimage(np.diag([tangent, tangent, 1]), bap.SecondOrderCone())
    limits = [bap.On(np.s_[:, 6:], bap.Each(bap.Ball(thrust))), bap.On(np.s_[:-1, :3], bap.Each(glide))]

    entry, stage = np.eye(9), sparse.eye_array(stages, format="csr")
    engine_rows, glide_rows = np.vstack([np.zeros(9), entry[6:]]), np.vstack([entry[2], tangent * entry[:2]])
    G = sparse.vstack([sparse.kron(stage, engine_rows), sparse.kron(stage[:-1], glide_rows)], "csr")
    h = np.zeros(G.shape[0])
    h[: 4 * stages : 4] = thrust
    cones = Cones(G, h, [4] * stages + [3] * (stages - 1))
    return Problem(
        plans,
        {"b": b},
        lambda b: {"sets": [bap.Affine(A, b), *limits]},
        lambda i: Program(plans[i], A=A, b=b[i], cones=cones),
    )
