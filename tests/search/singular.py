"""Families whose metric is singular. The point holds the costs, or the place of the entries with a weight."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize, special

import jaxbap as bap
from jaxbap import PerPoint
from tests.search import exact
from tests.search.batch import Batch, rounded


def _without_sets(point, **_):
    """There is no such answer, so only the true one sets the tolerance."""
    return 0 * point


def _costs(data, call, answer):
    """Under a metric of 0, where the point is idle."""
    return Batch(
        {"point": np.zeros_like(data["cost"])} | data,
        lambda cost, **others: {"sets": call(**others), "metric": 0, "linear": PerPoint(cost)},
        lambda point, **data: answer(**data),
        unconstrained=_without_sets,
    )


def linear_programme(rng, count, n):
    """Rows in a box. A projected step down the cost confirms and sharpens the vertex of HiGHS."""
    A = rounded(rng.normal(size=(n, n)))

    def answer(cost, b):
        near = optimize.linprog(cost, A, b, bounds=(-1, 1)).x
        return exact.polyhedron(near - cost, A, upper=b, box=(-1, 1))

    return _costs(
        {"cost": rng.normal(size=(count, n)), "b": rng.uniform(0.1, 1, (count, n))},
        lambda b: [bap.Halfspaces(A, PerPoint(b)), bap.Box(-1, 1)],
        answer,
    )


def low_rank(rng, count, n):
    """A portfolio whose risk has two factors. Proximal steps end at its answer."""
    factors = rng.integers(-4, 5, (2, n)) / 2
    W, damping = factors.T @ factors, 1e-2

    def answer(point, linear, cap):
        x, H = np.zeros(n), W + damping * np.eye(n)
        for _ in range(exact.MOST_ROUNDS):
            target = x + np.linalg.solve(H, W @ (point - x) - linear)
            x, last = exact.polyhedron(target, np.ones(n), 1, 1, (0, cap), H), x
            if abs(x - last).max() <= exact.RESIDUAL / 10:
                return x
        raise exact.Inexact

    return Batch(
        {
            "point": rng.normal(size=(count, n)) / n,
            "linear": rng.normal(size=(count, n)),
            "cap": rng.uniform(0.3, 0.9, count),
        },
        lambda linear, cap: {
            "sets": [bap.Hyperplane(np.ones(n), 1), bap.Box(0, PerPoint(cap))],
            "metric": W,
            "linear": PerPoint(linear),
        },
        answer,
        unconstrained=_without_sets,
    )


def lasso(rng, count, n):
    """Soft thresholding, by auxiliary entries that bound the others' sizes."""
    rows = np.block([[np.eye(n), -np.eye(n)], [-np.eye(n), -np.eye(n)]])

    def answer(point, price):
        sizes = np.maximum(abs(point[:n]) - price, 0)
        return np.append(np.sign(point[:n]) * sizes, sizes)

    return Batch(
        {"point": rng.normal(0, 2, (count, 2 * n)), "price": rng.uniform(0.1, 1, (count, n))},
        lambda price: {
            "sets": bap.Halfspaces(rows, 0),
            "metric": np.repeat([1, 0], n),
            "linear": PerPoint(jnp.pad(price, [(0, 0), (n, 0)])),
        },
        answer,
        unconstrained=_without_sets,
    )


def cheapest_in_ball(rng, count, n):
    """A linear cost on the non-negative part of a ball."""

    def answer(cost, radius):
        gain = np.maximum(-cost, 0)
        return radius * gain / np.linalg.norm(gain)

    cost = rng.normal(size=(count, n))
    cost[:, 0] = -0.1 - abs(cost[:, 0])
    return _costs(
        {"cost": cost, "radius": rng.uniform(0.5, 2, count)},
        lambda radius: [bap.Ball(PerPoint(radius)), bap.NonNegative()],
        answer,
    )


def entropy(rng, count, n):
    """A softmax. Each row (t, p, 1) is in the exponential cone, so that t ≤ −p log p."""
    last, shares = np.tile([False, False, True], (n, 1)), np.tile([0, 1, 0], n)

    def call(scores):
        sets = [bap.Each(bap.ExponentialCone()), bap.FixedEntries(last, 1.0), bap.Affine([shares], 1)]
        linear = -jnp.stack([jnp.ones_like(scores), scores, 0 * scores], -1)
        return {"sets": sets, "metric": 0, "linear": PerPoint(linear)}

    def answer(point, scores):
        p = special.softmax(scores)
        return np.stack([special.entr(p), p, np.ones(n)], -1)

    data = {"point": np.zeros((count, n, 3)), "scores": rng.normal(0, 1.5, (count, n))}
    return Batch(data, call, answer, unconstrained=_without_sets)


def least_eigenvector(rng, count, n):
    """A linear cost on the semidefinite matrices of a given trace."""

    def answer(cost, trace):
        vector = np.linalg.eigh(cost + cost.T)[1][:, 0]
        return trace * np.outer(vector, vector)

    return _costs(
        {"cost": rng.normal(size=(count, n, n)), "trace": rng.uniform(0.5, 2, count)},
        lambda trace: [bap.PSDCone(), bap.Hyperplane(np.eye(n), PerPoint(trace))],
        answer,
    )


def close_eigenvalues(rng, count, n):
    """The same, where the two least eigenvalues of the cost are 0.02 to 0.2 apart."""
    batch = least_eigenvector(rng, count, n)
    values, vectors = np.linalg.eigh((batch.data["cost"] + batch.data["cost"].mT) / 2)
    values[:, 0] = values[:, 1] - np.geomspace(0.02, 0.2, count)
    return batch._replace(data=batch.data | {"cost": vectors * values[:, None] @ vectors.mT})
