"""A safety filter on a robot arm's joint velocities, by control barrier functions.

The Franka Panda's joints, masses and collision spheres are from D. Morton's OSCBF (StanfordASL/oscbf, MIT).
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem, load

_JOINTS = 7
_HOME = np.array([0, 0, 0, -2.2, 0, 2.2, 0])
_TABLE, _TOOL, _NEAR = 0.1, 0.212, 0.03  # metres: the table's height, the tool's length, a close call
_BARRIER_GAIN, _TRACKING_GAIN, _LINK_INERTIA = 10, 5, 0.1
Robot = dict[str, np.ndarray]


class Pose(NamedTuple):
    """Each link's frame. A joint turns about its frame's third axis."""

    origins: np.ndarray
    rotations: np.ndarray

    def place(self, link: int, local: Any) -> np.ndarray:
        return self.origins[link] + self.rotations[link] @ local

    def jacobian(self, link: int, local: Any) -> np.ndarray:
        """From the joints' velocities to the linear and angular velocity of a point on a link."""
        axes = self.rotations[:, :, 2]
        columns = np.hstack([np.cross(axes, self.place(link, local) - self.origins), axes])
        columns[link + 1 :] = 0
        return columns.T


def _pose(robot: Robot, angles: np.ndarray) -> Pose:
    origins, rotations = [np.zeros(3)], [np.eye(3)]
    spins = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])).as_matrix()
    for offset, mounting, spin in zip(robot["offsets"], robot["turns"], spins, strict=True):
        origins.append(origins[-1] + rotations[-1] @ offset)
        rotations.append(rotations[-1] @ mounting @ spin)
    return Pose(np.array(origins[1:]), np.array(rotations[1:]))


def _clearances(robot: Robot, pose: Pose, centres: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each sphere from each obstacle and then from the table, and their gradients in the joint angles."""
    spheres = list(zip(robot["owner"], robot["spheres"], strict=True))
    positions = np.array([pose.place(*sphere) for sphere in spheres])
    motions = np.array([pose.jacobian(*sphere)[:3] for sphere in spheres])
    away = positions[:, None] - centres
    distances = np.linalg.norm(away, axis=-1)
    clearances = np.append(
        distances - radii - robot["radii"][:, None], positions[:, 2] - _TABLE - robot["radii"]
    )
    return clearances, np.vstack([*(away / distances[..., None] @ motions), motions[:, 2]])


def _task(robot: Robot, pose: Pose) -> tuple[np.ndarray, np.ndarray]:
    """The tool Jacobian's inverse of least kinetic energy; a metric of tool and null-space motion."""
    inertia = np.zeros((_JOINTS, _JOINTS))
    for link, (mass, centre) in enumerate(zip(robot["masses"], robot["centres"], strict=True)):
        J = pose.jacobian(link, centre)
        inertia += J.T * np.repeat([mass, _LINK_INERTIA], 3) @ J
    tool = pose.jacobian(_JOINTS - 1, [0, 0, _TOOL])
    response = np.linalg.solve(inertia, tool.T)
    inverse = response @ np.linalg.inv(tool @ response)
    null = np.eye(_JOINTS) - inverse @ tool
    return inverse, tool.T @ tool + null.T @ null


def arm(seed: int = 0, points: int = 256, obstacles: int = 25) -> Problem:
    """Each point is a command in a pose that is close to a collision, with rows and a metric of its own."""
    rng, robot, states = np.random.default_rng(seed), load("arm"), []
    centres = rng.uniform([0.2, -0.4, 0.1], [0.8, 0.4, 0.3], (obstacles, 3))
    radii, speed = rng.uniform(0.01, 0.1, obstacles), robot["velocity"]
    while len(states) < points:
        pose = _pose(robot, (_HOME + 0.4 * rng.normal(size=_JOINTS)).clip(robot["lower"], robot["upper"]))
        clearances, gradients = _clearances(robot, pose, centres, radii)
        if 0 < clearances.min() < _NEAR:
            inverse, metric = _task(robot, pose)
            target = rng.uniform([0.2, -0.4, 0], [0.8, 0.4, 0.2])
            hand = pose.place(robot["owner"][-1], robot["spheres"][-1])
            twist = np.append(_TRACKING_GAIN * (target - hand), rng.normal(size=3))
            states.append((inverse @ twist, -gradients, _BARRIER_GAIN * clearances, metric))
    commands, G, h, W = map(np.array, zip(*states, strict=True))
    return Problem(
        commands,
        {"G": G, "h": h, "W": W},
        lambda G, h, W: {"sets": [bap.Halfspaces(G, h), bap.Box(-speed, speed)], "metric": W},
        lambda i: Program(commands[i], W[i], C=G[i], upper=h[i], floor=-speed, ceiling=speed),
    )
