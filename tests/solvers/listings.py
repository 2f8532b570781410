"""The paper's listings in plain NumPy. A set is a function that projects onto it."""

import itertools

import numpy as np
from scipy.optimize import nnls


def ball(radius, center):
    return lambda z: z if (r := np.linalg.norm(z - center)) <= radius else center + (z - center) * radius / r


def halfspace(a, b):
    return lambda z: z - max(a @ z - b, 0) / (a @ a) * a


def multipliers(halfspaces, z):
    """Of the projection of z onto (normal, offset) pairs, by Lawson and Hanson's least-distance method."""
    N, c = (np.array(part) for part in zip(*halfspaces, strict=True))
    sizes = np.linalg.norm(N, axis=1)
    mu, used = np.zeros(len(N)), sizes > 1e-13
    if used.any():
        E = np.column_stack([-N, N @ z - c])[used].T / sizes[used]
        u = nnls(E, np.eye(len(E))[-1])[0]
        mu[used] = u / (1 - E[-1] @ u) / sizes[used]
    return mu, N


def dykstra(d, sets, y, after_sweep=None):
    """Algorithm 2.1. Yields x and h."""
    y, c = np.array(y), np.zeros(len(sets))
    x = d - y.sum(0)
    while True:
        for i, P in enumerate(sets):
            z = x + y[i]
            x = P(z)
            y[i], c[i] = z - x, (z - x) @ x
        if after_sweep:
            after_sweep(y, c)
            x = d - y.sum(0)
        yield x, x @ x / 2 + c.sum()


def shqp(d, sets, y, size=None):
    """Algorithm 4.8, with J the longest duals."""

    def step(y, c):
        J = np.argsort(-np.linalg.norm(y, axis=1))[:size]
        mu, _ = multipliers(zip(y[J], c[J], strict=True), d - y.sum(0) + y[J].sum(0))
        y[J], c[J] = mu[:, None] * y[J], mu * c[J]

    return dykstra(d, sets, y, step)


def extended(d, sets, y, every=None, memory=1):
    """Algorithm 3.1. Yields x, h^k, and the duals with those of the extra sets last."""
    m, every = len(sets), every or len(sets)
    y = np.vstack([y, np.zeros((-(-m // every), len(d)))])
    x, c, kept = d - y.sum(0), np.zeros(len(y)), [[] for _ in sets]
    while True:
        for extra, first in enumerate(range(0, m, every), start=m):
            for i in range(first, min(first + every, m)):
                z = x + y[i]
                x = sets[i](z)
                y[i], c[i] = z - x, (z - x) @ x
                kept[i] = [(y[i].copy(), c[i]), *kept[i]][:memory]
            z = x + y[extra]
            mu, N = multipliers([(y[extra], c[extra]), *itertools.chain(*kept[first : first + every])], z)
            x = z - mu @ N
            y[extra], c[extra] = z - x, (z - x) @ x
        yield x, x @ x / 2 + c.sum(), y.copy()


def two_level(d, sets, y, weights, tree, enhanced=False):
    """Algorithm 5.5 from the duals y, which are the listing's times the weights. A flat tree gives 5.1."""
    y = np.array(y) / weights[:, None]
    x, extra = d - weights @ y, (np.zeros(len(d)), 0.0)

    def average(node):
        if isinstance(node, int):
            return weights[node], xs[node]
        shares, points = map(np.array, zip(*map(average, node), strict=True))
        return shares.sum(), shares @ points / shares.sum()

    while True:
        z = x + y
        xs = np.array([P(row) for P, row in zip(sets, z, strict=True)])
        y, x = z - xs, average(tree)[1]
        c = np.sum(y * xs, axis=1)
        if enhanced:  # below Proposition 5.4
            z = x + extra[0]
            mu, N = multipliers([extra, *zip(y, c, strict=True)], z)
            x = z - mu @ N
            extra = (z - x, (z - x) @ x)
        yield x, x @ x / 2 + weights @ c + extra[1]


def apg(d, sets, start):
    """Algorithm 6.1, with L = m and (6.5) as an equation. Yields the primal point, and the duals."""
    x = z = np.array(start)
    theta, L = 1.0, len(sets)
    while True:
        y = (1 - theta) * x + theta * z
        gradient, t = y.sum(0) - d, 1 / (theta * L)
        z = np.array([v - t * P(v / t) for P, v in zip(sets, z - t * gradient, strict=True)])  # Moreau
        x = (1 - theta) * x + theta * z
        theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
        yield d - x.sum(0), x


def take(iterates, steps):
    return [np.array(column) for column in zip(*itertools.islice(iterates, steps), strict=True)]
