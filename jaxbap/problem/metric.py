"""A metric W as a change of variables, in which the distance is Euclidean."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxbap.inputs import Layout, as_point, check_order, is_per_point, is_readable, parameter, point_shape
from jaxbap.numerics import is_complex, largest_eigenvalue, precise
from jaxbap.sets.maps import Maps, Matrix, Scale
from jaxbap.sets.pairs import real_matrix, repeated
from jaxbap.tracing.cholesky import one_by_one
from jaxbap.tracing.lanes import Lanes
from jaxbap.tracing.rare import where_needed, widened


class Metric(NamedTuple):
    """W = weight · RᵀR, scaled so that R shortens no vector. Solvers work on Rx."""

    into: Maps  # R
    back: Maps  # its inverse
    weight: Array
    stretch: Array  # the most that R lengthens a vector
    valid: Array


def _is_matrix(shape: tuple[int, ...], layout: Layout) -> bool:
    if shape not in ((), layout.shape, (layout.size, layout.size)):
        raise ValueError(
            f"metric has shape {shape}, but must be weights of the point's shape {layout.shape} "
            f"or a matrix of shape {layout.size, layout.size}"
        )
    return shape not in ((), layout.shape)


def as_metric(metric: Any, layout: Layout) -> Any:
    """The user's `metric` as one array, checked if its values are known."""
    if metric is None:
        return None
    tree = metric if is_per_point(metric) or eqx.is_array(metric) else as_point(metric, "metric")
    if tree is not metric and not eqx.is_array(tree) and layout.structure.num_nodes > 1:
        given = Layout.of(tree)
        if (given.structure, given.shapes) != (layout.structure, layout.shapes):
            raise ValueError(
                f"metric is {given.structure} with shapes {given.shapes}, "
                f"but the point is {layout.structure} with shapes {layout.shapes}"
            )
        metric = (np if is_readable(tree) else jnp).concatenate([a.ravel() for a in jax.tree.leaves(tree)])
    if getattr(metric, "shape", None) == (layout.size, layout.size):
        check_order(layout.size, "metric", "Pass weights shaped like the point.")
    metric = parameter(metric, "metric", real=not layout.is_complex)
    if layout.is_complex:
        matrix = _is_matrix(point_shape(metric), layout.part(layout.seen.shape, False))
        if is_complex(metric) and not matrix:
            raise TypeError("metric must be real weights or a Hermitian matrix, but holds complex weights")
        metric = real_matrix(metric) if matrix else repeated(metric) if point_shape(metric) else metric
    if is_per_point(metric):
        return metric
    matrix = _is_matrix(metric.shape, layout)
    if is_readable(metric):
        W = np.asarray(metric, float)
        if not np.isfinite(W).all():
            raise ValueError(f"metric must be finite, but holds {W[~np.isfinite(W)][0]}")
        if matrix and (skew := abs(W - W.T).max()) > 1e-5 * abs(W).max():
            raise ValueError(f"metric must be symmetric, but differs from its transpose by {skew:.3g}")
        if (least := (np.linalg.eigvalsh(W) if matrix else W).min()) <= 0:
            demand = "positive definite, but has the eigenvalue" if matrix else "positive, but has the weight"
            raise ValueError(f"metric must be {demand} {least:.6g}")
    return metric


_WELL_CONDITIONED = 1e3  # past this, float32 loses the tolerance in Cholesky's factorisation


def _triangles(dtype: Any, W: Array) -> tuple[Array, Array]:
    def factorised(W: Array) -> tuple[Array, Array]:
        R = jnp.linalg.cholesky(W).T
        return R, solve_triangular(R, jnp.eye(len(R), dtype=R.dtype))

    return one_by_one(factorised, widened(W, dtype))


@jax.custom_jvp
def _root(W: Array) -> tuple[Array, Array]:
    """The upper triangular R with RᵀR = W, and its inverse."""
    quick = R, inverse = _triangles(W.dtype, W)
    if W.dtype == np.float64:
        return quick
    accurate = jnp.sum(inverse**2 * jnp.diag(W)[:, None]) < _WELL_CONDITIONED
    lanes = Lanes.of(4 * W.size, cpu=1)
    return where_needed(~accurate, quick, lambda _, dtype: (functools.partial(_triangles, dtype), lanes), W)


@_root.defjvp
@precise
def _(primals: Any, tangents: Any) -> Any:
    (R, inverse), (dW,) = _root(*primals), tangents
    change = inverse.T @ (dW + dW.T) @ inverse / 2
    change = jnp.triu(change) - jnp.diag(jnp.diag(change)) / 2
    return (R, inverse), (change @ R, -inverse @ change)


def factorise_metric(W: Array | None, layout: Layout) -> Metric:
    one = jnp.ones((), layout.dtype)
    if W is None:
        return Metric((), (), one, one, jnp.array(True))
    if not _is_matrix(W.shape, layout):
        weight = lax.stop_gradient(W.min())
        R = jnp.sqrt(jnp.broadcast_to(W / weight, layout.shape).ravel())
        stretch = lax.stop_gradient(R.max())
        return Metric((Scale(R),), (Scale(1 / R),), weight, stretch, (weight > 0) & jnp.isfinite(stretch))

    def top(M: Array) -> Array:
        M = lax.stop_gradient(M)
        return 1.05 * largest_eigenvalue(lambda v: M @ v @ M, layout.size, layout.dtype)

    R, inverse = _root(W)
    root = 1 / jnp.sqrt(top(inverse))
    stretch = jnp.sqrt(top(R)) / root
    return Metric((Matrix(R / root),), (Matrix(inverse * root),), root**2, stretch, jnp.isfinite(stretch))
