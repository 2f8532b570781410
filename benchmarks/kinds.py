"""Each kind of set, drawn at random around an inner point z. A new set needs an entry in `SETS`.

Inequalities hold strictly at z, so rounding and small moves keep it inside. Equalities hold exactly at z(t)
for every t, so they stay consistent however they depend on each other.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from optax import projections

import jaxbap as bap
from benchmarks.recipes import Draw, Parameter, Path, Recipe, recipe, require

Kind = Callable[[Draw, Path], Recipe]


def _shape(z: Path) -> tuple[int, ...]:
    return z(0).shape[1:]


def _size(z: Path) -> int:
    return z(0)[0].size


def _flat(arrays: np.ndarray) -> np.ndarray:
    return arrays.reshape(len(arrays), -1)


def _times(A: Path, z: Path) -> Path:
    return lambda t: np.einsum("...ij,...j", A(t), _flat(z(t)))


def _dense(d: Draw, rows: int, n: int) -> tuple[Path, Parameter]:
    """A matrix, and the argument that stands for it. Now and then its last row depends on two others."""
    free, mixing = d.matrix(rows, n), np.eye(rows)
    if rows > 2 and d.chance(0.25):
        mixing[-1] = mixing[0] + d.count(0, 1) * mixing[1]
    matrix = Parameter(lambda t: mixing @ free(t))
    return matrix.path, matrix


def _sparse(d: Draw, rows: int, n: int) -> tuple[Path, Recipe]:
    pattern = d.rng.random((rows, n)).argsort(1) < d.count(2, 4)
    full, where = d.matrix(rows, n, shared=True), pattern.nonzero()

    def make(data: Any) -> Any:
        if isinstance(data, jax.Array):
            return BCOO((data, np.stack(where, 1)), shape=pattern.shape)
        return scipy.sparse.csr_matrix((data, where), pattern.shape)

    return lambda t: full(t) * pattern, recipe(make, lambda t: full(t)[:, pattern])


def _bounds(d: Draw, y: Path) -> tuple[Parameter, Parameter]:
    """Bounds around y, of which some may be infinite or equal."""
    lower, upper = d.moving(-d.above(-y(0), 0.8)), d.moving(d.above(y(0), 0.8))
    sort = d.rng.choice(4, _shape(y), p=d.pick([(1, 0, 0, 0), (0.6, 0.2, 0.2, 0), (0.55, 0.15, 0.15, 0.15)]))
    return (
        Parameter(lambda t: np.where(sort == 3, y(t), np.where(sort == 1, -np.inf, lower(t)))),
        Parameter(lambda t: np.where(sort == 3, y(t), np.where(sort == 2, np.inf, upper(t)))),
    )


def halfspace(d: Draw, z: Path) -> Recipe:
    a = d.matrix(1, _size(z))
    return recipe(bap.Halfspace, lambda t: a(t)[:, 0], d.moving(d.above(_times(a, z)(0)[:, 0], 0.1)))


def hyperplane(d: Draw, z: Path) -> Recipe:
    a = d.matrix(1, _size(z))
    return recipe(bap.Hyperplane, lambda t: a(t)[:, 0], lambda t: _times(a, z)(t)[:, 0])


def halfspaces(d: Draw, z: Path, matrix: Callable[..., Any] = _dense) -> Recipe:
    A, argument = matrix(d, d.count(3, min(2 * _size(z), 60)), _size(z))
    return Recipe(bap.Halfspaces, (argument, Parameter(d.moving(d.above(_times(A, z)(0))))))


def affine(d: Draw, z: Path, matrix: Callable[..., Any] = _dense) -> Recipe:
    A, argument = matrix(d, d.count(1, _size(z) // 3), _size(z))
    return Recipe(bap.Affine, (argument, Parameter(_times(A, z))))


def polyhedron(d: Draw, z: Path) -> Recipe:
    A, argument = _dense(d, d.count(3, min(_size(z), 40)), _size(z))
    return Recipe(bap.Polyhedron, (argument, *_bounds(d, _times(A, z))))


def box(d: Draw, z: Path) -> Recipe:
    if d.chance(0.6):
        return Recipe(bap.Box, _bounds(d, z))
    entries = _flat(z(0))
    return recipe(bap.Box, d.moving(-d.above(-entries.min(1))), d.moving(d.above(entries.max(1))))


def non_negative(d: Draw, z: Path) -> Recipe:
    require(z(0).min() > 0.01)
    return recipe(bap.NonNegative)


def fixed_entries(d: Draw, z: Path) -> Recipe:
    mask = d.rng.permutation(_size(z)).reshape(_shape(z)) < d.count(1, _size(z) // 4)
    return Recipe(bap.FixedEntries, (mask, Parameter(lambda t: mask * z(t))))


def _norm_ball(d: Draw, z: Path, order: int) -> tuple[Path, Path]:
    """A radius and a centre."""
    center = z(0)[:1] * d.count(0, 1) + 0.4 * d.rng.normal(size=(d.lead(), *_shape(z)))
    distance = np.linalg.norm(_flat(z(0) - center), order, axis=1)
    return d.moving(d.above(distance, 0.15 * distance.max())), d.moving(center)


def ball(d: Draw, z: Path) -> Recipe:
    return recipe(bap.Ball, *_norm_ball(d, z, 2))


def l1_ball(d: Draw, z: Path) -> Recipe:
    return recipe(bap.L1Ball, *_norm_ball(d, z, 1))


def ellipsoid(d: Draw, z: Path) -> Recipe:
    F = d.matrix(d.pick([_size(z) // 2 + 1, _size(z) + 2]), _size(z))  # Q is singular, or not
    center = _norm_ball(d, z, 2)[1]
    level = np.sum(_times(F, lambda t: z(t) - center(t))(0) ** 2, axis=1).max()
    scale = 2.0 ** np.floor(np.log2(0.9 / level))  # keeps Q exact, and so semidefinite
    return recipe(bap.Ellipsoid, lambda t: scale * F(t).mT @ F(t), center)


def simplex(d: Draw, z: Path) -> Recipe:
    require(z(0).min() > 0.01)
    axis = d.pick([None, 0, 1, -1]) if len(_shape(z)) == 2 else None
    total = Parameter(lambda t: _flat(z(t)).sum(1) if axis is None else z(t).sum(axis % 2 + 1))
    return Recipe(bap.Simplex, (total, axis))


def monotone(d: Draw, z: Path) -> Recipe:
    axis = d.count(-1, len(_shape(z)) - 1)
    steps = np.diff(z(0), axis=axis % len(_shape(z)) + 1)
    require(steps.min() > 0.003 or steps.max() < -0.003)
    return Recipe(bap.Monotone, (axis, bool(steps.min() > 0)))


def second_order_cone(d: Draw, z: Path) -> Recipe:
    require(len(_shape(z)) == 1 and all(np.linalg.norm(z(0)[:, :-1], axis=1) < z(0)[:, -1] - 0.01))
    return recipe(bap.SecondOrderCone)


def psd_cone(d: Draw, z: Path) -> Recipe:
    require(len(_shape(z)) == 2 and np.array_equal(z(1), z(1).mT))
    return recipe(bap.PSDCone, d.moving(-d.above(-np.linalg.eigvalsh(z(0))[:, 0])))


def matrix_ball(make: Callable[..., Any], order: Any, d: Draw, z: Path) -> Recipe:
    require(len(_shape(z)) == 2)
    return recipe(make, d.moving(d.above(np.linalg.norm(z(0), order, axis=(1, 2)))))


def _onto_ball(x: jax.Array, radius: jax.Array, center: jax.Array) -> jax.Array:
    return center + projections.projection_l2_ball(x - center, radius)


def custom(d: Draw, z: Path) -> Recipe:
    if d.chance(0.5):
        return recipe(functools.partial(bap.Custom, _onto_ball), *_norm_ball(d, z, 2), twin=bap.Ball)
    make = functools.partial(bap.Custom, projections.projection_linf_ball)
    return recipe(make, d.moving(d.above(abs(_flat(z(0))).max(1))), twin=lambda r: bap.Box(-r, r))


def on(inner: Kind, d: Draw, z: Path) -> Recipe:
    shape = _shape(z)
    side = d.count(2, min(shape))
    if len(shape) == 2:
        where = d.pick([np.s_[:side, :side], np.s_[side - 1], np.s_[:, side - 1]])
    else:
        where = d.pick([np.s_[-side:], np.s_[::2], np.sort(d.rng.permutation(shape[0])[:side])])
    require(z(0)[0][where].size >= 3)
    return Recipe(bap.On, (where, inner(d, lambda t: np.stack([each[where] for each in z(t)]))))


def _preimage(inner: Kind, d: Draw, A: Any, image: Path) -> Recipe:
    """The offset carries z's image to a new inner point."""
    y = d.inner_point(_shape(image))
    return Recipe(bap.Preimage, (A, inner(d, y), Parameter(lambda t: y(t) - image(t))))


def matrix_preimage(matrix: Callable[..., Any], inner: Kind, d: Draw, z: Path) -> Recipe:
    A, argument = matrix(d, d.count(3, min(_size(z) + 2, 30)), _size(z))
    return _preimage(inner, d, argument, _times(A, z))


def _second_differences(x: Any) -> Any:
    return x[..., 2:] - 2 * x[..., 1:-1] + x[..., :-2]


def function_preimage(inner: Kind, d: Draw, z: Path) -> Recipe:
    order = d.pick([1, 1, 2])
    A, image = jnp.diff if order == 1 else _second_differences, lambda t: np.diff(z(t), order)
    require(min(_shape(image)) >= 2 and _size(image) >= 3)
    return Recipe(bap.Preimage, (A, inner(d, image))) if d.chance(0.5) else _preimage(inner, d, A, image)


SETS: dict[str, Kind] = {
    "Halfspace": halfspace,
    "Hyperplane": hyperplane,
    "Halfspaces": halfspaces,
    "sparse Halfspaces": functools.partial(halfspaces, matrix=_sparse),
    "Affine": affine,
    "sparse Affine": functools.partial(affine, matrix=_sparse),
    "Polyhedron": polyhedron,
    "Box": box,
    "NonNegative": non_negative,
    "FixedEntries": fixed_entries,
    "Ball": ball,
    "L1Ball": l1_ball,
    "Ellipsoid": ellipsoid,
    "Simplex": simplex,
    "Monotone": monotone,
    "SecondOrderCone": second_order_cone,
    "PSDCone": psd_cone,
    "SpectralBall": functools.partial(matrix_ball, bap.SpectralBall, 2),
    "NuclearBall": functools.partial(matrix_ball, bap.NuclearBall, "nuc"),
    "Custom": custom,
}

# Each takes the kind of its inner set first.
WRAPPERS: dict[str, Callable[[Kind, Draw, Path], Recipe]] = {
    "On": on,
    "dense Preimage": functools.partial(matrix_preimage, _dense),
    "sparse Preimage": functools.partial(matrix_preimage, _sparse),
    "function Preimage": function_preimage,
}
