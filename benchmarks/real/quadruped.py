"""Model-predictive control of a trotting quadruped, as one rigid body that its feet push.

A state is the body's angles, position, angular velocity and velocity, and last the acceleration of gravity.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sparse
from scipy.spatial.transform import Rotation

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem

_ANGLES, _POSITION, _SPIN, _VELOCITY = (slice(k, k + 3) for k in range(0, 12, 3))
_STATES, _FORCES = 13, 12
_STEP, _MASS, _HEIGHT, _FRICTION, _MOST_FORCE = 0.026, 9, 0.29, 0.4, 120.0
_INERTIA = np.diag([0.07, 0.26, 0.242])
_FEET = np.column_stack([[0.19, 0.19, -0.19, -0.19], [-0.11, 0.11, -0.11, 0.11], np.full(4, -_HEIGHT)])
_PERIOD, _PHASES = 10, np.array([0, 5, 5, 0])  # of the gait, in steps
_STATE_COST, _FORCE_COST = np.array([0.25, 0.25, 10, 2, 2, 50, 0, 0, 0.3, 0.2, 0.2, 0.1, 0]), 4e-5
_DISTURBANCE = np.append(np.repeat([0.05, 0.02, 0.3, 0.3], 3), 0)


def _dynamics(heading: np.ndarray, feet: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The next state's dependence on the state and on the forces, which are held for a step."""
    rates = np.zeros((_STATES + _FORCES,) * 2)
    rates[_ANGLES, _SPIN], rates[_POSITION, _VELOCITY] = heading.T, np.eye(3)
    rates[_VELOCITY.stop - 1, _STATES - 1] = 1
    torques = np.cross(feet[:, None], np.eye(3)).reshape(_FORCES, 3).T
    rates[_SPIN, _STATES:] = np.linalg.solve(heading @ _INERTIA @ heading.T, torques)
    rates[_VELOCITY, _STATES:] = np.tile(np.eye(3), 4) / _MASS
    step = scipy.linalg.expm(_STEP * rates)[:_STATES]
    return step[:, :_STATES], step[:, _STATES:]


def _objective(rng: np.random.Generator, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian and gradient, in the forces, of the cost of straying from a straight run."""
    yaw, speed = rng.uniform(-3, 3), rng.uniform(0, 2)
    heading = Rotation.from_rotvec([0, 0, yaw]).as_matrix()
    A, B = _dynamics(heading, (_FEET + 0.02 * rng.normal(size=_FEET.shape)) @ heading.T)
    goal = np.concatenate([[0, 0, yaw], [0, 0, _HEIGHT], np.zeros(3), speed * heading[:, 0], [-9.8]])
    coasting, response = (
        goal + _DISTURBANCE * rng.normal(size=_STATES),
        np.zeros((_STATES, _FORCES * horizon)),
    )
    hessian, gradient = _FORCE_COST * np.eye(_FORCES * horizon), np.zeros(_FORCES * horizon)
    for k in range(horizon):
        coasting, response = A @ coasting, A @ response
        response[:, k * _FORCES : (k + 1) * _FORCES] = B
        goal[_POSITION] += _STEP * goal[_VELOCITY]
        hessian += response.T * _STATE_COST @ response
        gradient += response.T * _STATE_COST @ (coasting - goal)
    return hessian + hessian.T, 2 * gradient


def quadruped(seed: int = 0, points: int = 32, horizon: int = 10, as_qp: bool = False) -> Problem:
    """The point is the best forces without limits; or, `as_qp`, it is zero, and there is a linear term."""
    rng, shape, states = np.random.default_rng(seed), (4 * horizon, 3), []
    for _ in range(points):
        hessian, gradient = _objective(rng, horizon)
        clock = rng.integers(_PERIOD) + np.add.outer(np.arange(horizon), _PHASES).ravel()
        ceiling = np.full(shape, np.inf)
        ceiling[:, 2] = np.where(clock % _PERIOD < _PERIOD // 2, _MOST_FORCE, 0)  # on the ground, or not
        states.append((hessian, gradient, ceiling))
    W, q, ceilings = map(np.array, zip(*states, strict=True))
    unlimited = -np.linalg.solve(W, q[..., None]).reshape(points, *shape)
    pyramid = np.column_stack([[1, -1, 0, 0], [0, 0, 1, -1], np.full(4, -_FRICTION)])
    pyramids = sparse.block_diag([sparse.csr_array(pyramid)] * shape[0], "csr")
    friction, floor = bap.Halfspaces(pyramids, 0), np.tile([-np.inf, -np.inf, 0], (shape[0], 1))

    def state(W: Any, ceiling: Any, **linear: Any) -> dict[str, Any]:
        return {"sets": [friction, bap.Box(floor, ceiling)], "metric": W, **linear}

    def program(i: int) -> Program:
        return Program(unlimited[i], W[i], C=pyramids, upper=0, floor=floor, ceiling=ceilings[i])

    data = {"W": W, "ceiling": ceilings}
    if as_qp:
        return Problem(np.zeros_like(unlimited), data | {"linear": q.reshape(points, *shape)}, state, program)
    return Problem(unlimited, data, state, program)
