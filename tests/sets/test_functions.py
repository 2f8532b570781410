"""Users' functions: traced once, widened to float64, and shared by their programs."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental.sparse import BCOO

import jaxbap as bap
from jaxbap._jax.functions import trace_function
from tests.helpers import Compilations, by_daqp, full

rng = np.random.default_rng(0)
X = np.array([0.3, -1.1, 0.7]) + 1e-9
M = np.float32([[2, 0.3, 0], [0.3, 3, 0.1], [0, 0.1, 1]])
SPARSE = BCOO.fromdense(M)


def with_slope(slope):
    """The identity, with a derivative that only its rule knows."""
    fn = jax.custom_jvp(lambda x: x)
    fn.defjvp(lambda x, t: (fn(*x), slope * t[0]))
    return fn


@jax.custom_vjp
def sine(x, n):
    return jnp.sin(x), n


sine.defvjp(lambda x, n: ((jnp.sin(x), n), x), lambda x, t: (2 * jnp.cos(x) * t[0], None))


def loops(x):
    def step(carry, row):  # x reaches the last of the carry in the third step
        return (jnp.sin(carry[0]), carry[0] * row, carry[1] / 3), carry[2]

    return lax.scan(step, (x, *jnp.zeros((2, 3), x.dtype)), M + 1)[1].sum(0)


PROGRAMS = {
    "matrix": lambda x: jnp.tanh(M @ x),
    "scan": loops,
    "cond": lambda x: lax.cond(x[0] > 0, lambda: jnp.exp(x), lambda: jnp.ones_like(x)),
    "remat": jax.checkpoint(lambda x: jax.jit(lambda x: jnp.sin(M @ x))(x)),
    "custom_jvp": lambda x: jnp.sin(with_slope(3.0)(x)) + jax.nn.softplus(x) + jax.nn.relu(x),
    "custom_vjp": lambda x: sine(x, 2)[0] ** 2,
    "complex": lambda x: jnp.abs(jnp.fft.fft(x) * (x + 0.5j)),
    "solve": lambda x: jnp.linalg.solve(M + jnp.outer(x, x), x) + jnp.linalg.eigvalsh(M * jnp.outer(x, x)),
    "scatter": lambda x: x.at[np.array([0, 0])].add(x[1:] ** 2) * jnp.cumprod(jnp.sort(x)),
    "sparse": lambda x: jnp.sin(SPARSE @ x),
    "custom_vmap": lambda x: bap.PSDCone().project(M - jnp.outer(x, 4 * x)),
    "count": lambda x: optax.projections.projection_simplex(x / 8) + x**3,
}


def traced_in_float32(fn, *params):
    with jax.enable_x64(False):
        return trace_function(fn, fn, jax.ShapeDtypeStruct((3,), np.float32), *params)


@pytest.mark.parametrize("name", [n if n in ("scan", "custom_jvp") else full(n) for n in PROGRAMS])
def test_a_widened_program_has_the_values_and_derivatives_of_float64(name):
    def results(fn):
        def total(x):
            return jnp.sum(fn(x) ** 2)

        return jax.jit(
            lambda x: (jax.vmap(fn)(jnp.stack([x, -x])), jax.grad(total)(x), jax.hessian(total)(x))
        )(X)

    traced = traced_in_float32(PROGRAMS[name])
    assert traced.factorises == (name in ("solve", "custom_vmap"))
    for actual, expected in zip(results(lambda x: traced(x)), results(PROGRAMS[name]), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-12, atol=1e-13)


def test_draws_and_counters_in_a_loop_stay_as_traced():
    def fn(x, key):
        def step(state):
            x, time, key = state
            key, new = jax.random.split(key)
            return x + jax.random.normal(new, (3,)), time + 0.1, key

        x, time, _ = lax.while_loop(lambda state: state[1] < 0.95, step, (x, 0.0, key))
        return jnp.append(x, time)

    key = jax.random.PRNGKey(0)
    traced = traced_in_float32(fn, key)
    with jax.enable_x64(False):
        narrow = np.asarray(fn(jnp.zeros(3), key))
    wide = jax.jit(lambda x: traced(x, key))
    assert wide(X)[3] == narrow[3]
    np.testing.assert_allclose(wide(0 * X), narrow, atol=1e-6)
    np.testing.assert_allclose((wide(X) - wide(0 * X))[:3], X, atol=1e-14)


def test_a_callback_keeps_its_precision_inside_a_widened_program():
    def host(x):
        assert x.dtype == np.float32
        return np.sin(x)

    traced = traced_in_float32(jax.jit(lambda x: x + jax.pure_callback(host, x, x)))
    assert traced.factorises
    np.testing.assert_allclose(traced(jnp.asarray(X)), X + np.sin(np.float32(X)), rtol=1e-15)


@pytest.mark.full
@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_random_map_is_the_same_map_for_a_far_point(make_key, float32):
    key, point = make_key(0), 1e6 * rng.normal(size=12)
    A = np.asarray(jax.random.normal(key, (6, 12)))
    slab = bap.Box(-0.1, 0.1)
    x = bap.project(point, [bap.Ball(1), bap.Preimage(lambda x: jax.random.normal(key, (6, 12)) @ x, slab)])
    assert np.abs(A @ x).max() <= 0.1 + 1e-4
    np.testing.assert_allclose(x, bap.project(point, [bap.Ball(1), bap.Preimage(A, slab)]), atol=1e-4)


def test_each_point_may_have_a_random_key_of_its_own():
    def onto_line(x, key):
        direction = jax.random.normal(key, x.shape, x.dtype)
        return direction * (direction @ x) / (direction @ direction)

    def loss(points, keys):
        project = jax.vmap(lambda point, key: bap.project(point, bap.Custom(lambda x: onto_line(x, key))))
        return jnp.sum(project(points, keys) ** 2) / 2

    points, keys = rng.normal(size=(3, 4)), jax.random.split(jax.random.key(0), 3)
    np.testing.assert_allclose(jax.grad(loss)(points, keys), jax.vmap(onto_line)(points, keys), atol=1e-9)


@pytest.mark.full
@pytest.mark.parametrize("jit", [False, True])
def test_a_random_map_beside_a_box(jit):
    def project(point, key):
        sketch = bap.Preimage(lambda x: jax.random.normal(key, (3, 40)) @ x, bap.Box(-0.1, 0.1))
        return bap.project(point, [sketch, bap.Box(-1, 1)])

    point, key = rng.normal(size=40), jax.random.key(0)
    rows, limits = np.vstack([jax.random.normal(key, (3, 40)), np.eye(40)]), np.repeat([0.1, 1], [3, 40])
    x = (jax.jit(project) if jit else project)(point, key)
    np.testing.assert_allclose(x, by_daqp(point, rows, -limits, limits), atol=1e-6)


@pytest.mark.full
def test_a_monte_carlo_constraint_has_the_same_samples_for_a_far_point(float32):
    key, point = jax.random.key(0), 1e6 * rng.normal(size=4)
    samples = np.asarray(jax.random.normal(key, (8, 4)), float)
    risk = bap.Sublevel(lambda x: jnp.mean((jax.random.normal(key, (8, 4)) @ x) ** 2) - 1)
    support = np.linalg.solve(samples.T @ samples / 8, point)
    x = bap.project(point, [risk, bap.Box(-50, 50)])
    np.testing.assert_allclose(x, support / np.sqrt(point @ support), atol=1e-4)


@pytest.mark.parametrize("error", [AssertionError, full(ValueError)])
def test_a_function_never_sees_another_precision(error, float32):
    def negative(x):
        if x.dtype != np.float32:
            raise error
        return jnp.minimum(x, 0)

    np.testing.assert_allclose(bap.Custom(negative).project([3, -4]), [0, -4])
    if error is ValueError:
        x = bap.project([3e6, -4e6], [bap.Custom(negative), bap.Ball()])
        np.testing.assert_allclose(x, [0, -1], atol=1e-4)


@pytest.mark.full
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_function_may_read_a_matrix_that_gains_a_row(dtype):
    rows, point, state = np.array([[1.0, 1], [1, -2], [0, 1]]), np.array([3, 3], dtype), {}
    with jax.enable_x64(dtype == np.float64):
        below = bap.Sublevel(lambda x: state["A"] @ x - 0.25)
        for count in (1, 2, 3):
            state["A"] = rows[:count]
            expected = by_daqp(point, rows[:count], -np.inf, 0.25)
            np.testing.assert_allclose(bap.project(point, [below, bap.Box(-9, 9)]), expected, atol=1e-4)
            np.testing.assert_allclose(below.project(point), expected, atol=1e-4)


MAKERS = {
    "Custom": lambda c: (fn := lambda x: c - jax.nn.relu(c - x), bap.Custom(fn)),
    "Sublevel": lambda c: (fn := lambda x: x - c, bap.Sublevel(fn)),
    "Preimage": lambda c: (fn := lambda x: x / c, bap.Preimage(fn, bap.Box(-9, 1))),
}


@pytest.mark.parametrize("name", ["Custom", full("Sublevel"), full("Preimage")])
def test_new_functions_with_the_same_code_share_an_executable_and_are_freed(name, float32):
    references = []
    for cap in (1.0, 2.0, 3.0):
        fn, convex_set = MAKERS[name](np.full(2, cap))
        references.append(weakref.ref(fn))
        with Compilations() as compilations:
            x = bap.project(np.array([9.0, 0.5]), convex_set)
        np.testing.assert_allclose(x, [cap, 0.5], atol=1e-4)
        assert cap == 1 or compilations.count == 0
    del fn, convex_set
    gc.collect()
    assert not any(reference() for reference in references)


def with_reverse_slope(slope):
    fn = jax.custom_vjp(lambda x: x)
    fn.defvjp(lambda x: (x, None), lambda _, t: (slope * t,))
    return fn


@pytest.mark.parametrize("make", [with_slope, full(with_reverse_slope)])
def test_functions_that_differ_only_in_a_rule_are_not_confused(make):
    for slope in (np.full(3, 2.0), np.full(3, 3.0)):
        gradient = jax.grad(lambda x, fn: bap.Custom(fn).project(x).sum())(X, make(slope))
        np.testing.assert_allclose(gradient, slope)


def capped_on_the_host(cap):
    return lambda x: jax.pure_callback(lambda x: np.minimum(x, cap), x, x, vmap_method="sequential")


def capped_at_random(seed):
    key = jax.random.key(seed)
    return jax.jit(lambda x: jnp.minimum(x, -jax.random.uniform(key)))


@pytest.mark.parametrize("make", [capped_on_the_host, full(capped_at_random)])
def test_functions_that_differ_only_in_a_callback_or_a_key_are_not_confused(make):
    for fn in (make(0), make(1)):
        np.testing.assert_array_equal(bap.Custom(fn).project(X), fn(jnp.asarray(X)))


def test_a_rule_that_raises_does_not_stop_a_projection():
    @jax.custom_jvp
    def positive(x):
        return jnp.maximum(x, 0)

    @positive.defjvp
    def _(primals, tangents):
        raise NotImplementedError

    np.testing.assert_array_equal(bap.Custom(positive).project(X), X.clip(0))


@pytest.mark.parametrize("x64", [False, full(True)])
def test_integer_parameters_keep_their_types(x64):
    sets = [bap.Custom(jnp.minimum, np.uint8([200, 200])), bap.Custom(jnp.minimum, np.int64([-1, 5]))]
    with jax.enable_x64(x64):
        np.testing.assert_allclose(bap.project([9, 9], sets), [-1, 5], atol=1e-5)
