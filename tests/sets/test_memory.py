"""On an accelerator, projections take memory in proportion to their data, and stay exact."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, isotonic_regression

import jaxbap as bap
from tests.helpers import full

rng = np.random.default_rng(0)


def batch_program(convex_set, shape, gradient):
    def projected(points):
        return bap.project_batch(points, convex_set, throw=False)

    fn = jax.grad(lambda points: jnp.sum(projected(points) ** 2)) if gradient else projected
    return jax.jit(fn).trace(jax.ShapeDtypeStruct(shape, np.float32))


def largest_for_cuda(program):
    text = program.lower(lowering_platforms=("cuda",)).as_text()
    return max(math.prod(map(int, dims.split("x"))) for dims in re.findall(r"tensor<([\dx]+)x[a-z]", text))


@pytest.mark.parametrize("gradient", [False, full(True)])
@pytest.mark.parametrize(
    ("convex_set", "shape"),
    [
        (bap.Monotone(), (8192, 1000)),
        full(bap.Monotone(), (64, 70000)),
        (bap.SpectralBall(), (2048, 1000, 8)),
        full(bap.NuclearBall(), (2048, 8, 1000)),
    ],
)
def test_no_buffer_for_cuda_is_much_larger_than_the_data(convex_set, shape, gradient, float32):
    assert largest_for_cuda(batch_program(convex_set, shape, gradient)) <= 2 * math.prod(shape)


@pytest.mark.full
def test_a_few_equalities_for_each_point_take_no_square_buffer(float32):
    def projected(points, A, b):
        sets = [bap.Affine(bap.PerPoint(A), bap.PerPoint(b)), bap.Box(0, 1)]
        return bap.project_batch(points, sets, throw=False)

    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in [(2048, 1000), (2048, 4, 1000), (2048, 4)]]
    assert largest_for_cuda(jax.jit(projected).trace(*shapes)) <= 2 * shapes[1].size


@pytest.mark.full
def test_one_long_point_reserves_no_square_buffer(float32):
    sets = [bap.Box(0, 1), bap.Hyperplane(np.ones(4000), 1)]
    program = batch_program(sets, (1, 4000), gradient=False)
    assert largest_for_cuda(program) <= 20 * 4000
    assert program.lower().compile().memory_analysis().temp_size_in_bytes < 4000**2


@pytest.mark.full
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA's CPU compiler fuses across barriers")
@pytest.mark.parametrize(("n", "gradient"), [(1000, False), (1025, False), (1000, True)])
def test_monotone_peaks_below_20_times_its_data(n, gradient, float32, accelerator):
    lowered = batch_program(bap.Monotone(), (8192, n), gradient).lower()
    # By default a CPU spends memory to run independent kernels side by side.
    memory = lowered.compile(
        {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    ).memory_analysis()
    data = memory.argument_size_in_bytes
    assert data + memory.temp_size_in_bytes + memory.output_size_in_bytes < 20 * data


@pytest.mark.parametrize(
    ("n", "dtype"), [(27, np.float32), full(2, np.float64), full(1025, np.float32), full(1000, np.float64)]
)
def test_monotone_is_exact_with_weights_and_ties(n, dtype, accelerator):
    noise, ramp = rng.normal(size=(10, n)), np.linspace(0, 1, n)
    kinds = [noise, noise.round(), noise + 30 * ramp, noise + 1e4, noise.cumsum(1), 0 * noise - ramp]
    kinds += [1e-20 * noise, 1e30 * noise, noise * 10 ** (12 * ramp), 0 * noise + 0.1]
    points = np.concatenate(kinds).astype(dtype)
    weights = (10 ** (rng.uniform(-1, 1, points.shape) * rng.choice([0, 1, 6], (len(points), 1)))).astype(
        dtype
    )
    with jax.enable_x64(dtype == np.float64):
        fits = bap.project_batch(points, bap.Monotone(), metric=bap.PerPoint(weights))
    for x, d, w in zip(np.asarray(fits), points.astype(float), weights.astype(float), strict=True):
        tolerance = 100 * np.finfo(dtype).eps * np.abs(d).max()
        np.testing.assert_allclose(x, isotonic_regression(d, weights=w).x, rtol=0, atol=tolerance)


def test_monotone_has_the_derivative_of_its_pools_and_ties_move_freely(accelerator):
    jacobian = jax.jit(jax.jacfwd(bap.Monotone().project))(np.array([0.0, 0, 3, 1, 2, 5, 5]))
    expected = np.eye(7)
    expected[2:4, 2:4] = 0.5
    np.testing.assert_array_equal(jacobian, expected)


def shrunk(X, nuclear):
    U, s, Vt = np.linalg.svd(X, full_matrices=False)
    s = (
        (s - brentq(lambda t: (s - t).clip(0).sum() - 2, 0, s[0], xtol=1e-15)).clip(0)
        if nuclear
        else s.clip(0, 2)
    )
    return U * s @ Vt


@pytest.mark.parametrize(
    ("nuclear", "dtype"),
    [(False, np.float32), full(True, np.float32), full(False, np.float64), full(True, np.float64)],
)
def test_thin_matrices_of_any_rank_project_exactly(nuclear, dtype, accelerator):
    points, moves = rng.normal(size=(2, 3, 20, 3)).astype(dtype)
    points[1, :, 2], points[2, :, 0] = points[1, :, 1], 0
    ball = bap.NuclearBall(2) if nuclear else bap.SpectralBall(2)
    with jax.enable_x64(dtype == np.float64):
        values, slopes = jax.jit(lambda X, dX: jax.jvp(jax.vmap(ball.project), (X,), (dX,)))(points, moves)
    for X, dX, value, slope in zip(points.astype(float), moves.astype(float), values, slopes, strict=True):
        np.testing.assert_allclose(value, shrunk(X, nuclear), atol=100 * np.finfo(dtype).eps)
        difference = (shrunk(X + 1e-6 * dX, nuclear) - shrunk(X - 1e-6 * dX, nuclear)) / 2e-6
        np.testing.assert_allclose(slope, difference, atol=1e-5 if dtype == np.float32 else 1e-7)
