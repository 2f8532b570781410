"""Other solvers, each set up once and given a ladder of settings, from the cheapest to the most accurate."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxbap as bap
from benchmarks.models import model
from benchmarks.workloads import Workload

# Returns the projections (or the gradient of ⟨cotangent, projections⟩), and maybe the solver's own time.
Run = Callable[[], tuple[Any, float | None]]


class Peer(NamedTuple):
    name: str
    package: str
    points: dict[str, int | None]  # by workload: how many of its points the peer is timed on; None for all
    settings: Callable[[str], Sequence[dict[str, Any]]]
    prepare: Callable[..., Run]


def _polyhedron(w: Workload) -> tuple[np.ndarray, ...]:
    """Ax = b with a row of b for each point, and lower ≤ Gx ≤ upper."""
    n = w.points.shape[1]
    A, b = (w.sets[0].A, w.sets[0].b.value) if len(w.sets) == 2 else (np.zeros((0, n)), w.points[:, :0])
    last = w.sets[-1]
    if isinstance(last, bap.Box):
        return A, b, np.eye(n), last.lower, last.upper
    return A, b, last.A, np.full(len(last.b), -np.inf), last.b


def _one_sided(G: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = np.isfinite(lower)
    return np.vstack([G, -G[finite]]), np.concatenate([upper, -lower[finite]])


def daqp_model(w: Workload) -> Run:
    import daqp

    A, b, G, lower, upper = _polyhedron(w)
    lowers, uppers = (np.hstack([np.tile(v.clip(-1e30, 1e30), (len(b), 1)), b]) for v in (lower, upper))
    sense = np.repeat([0, 5], [len(G), len(A)]).astype(np.int32)
    rows = A if isinstance(w.sets[-1], bap.Box) else np.vstack([G, A])  # DAQP takes bounds on x apart
    solver, costs = daqp.Model(), -w.points
    solver.setup(np.eye(G.shape[1]), costs[0], rows, uppers[0], lowers[0], sense)

    def run() -> tuple[Any, None]:
        X = np.empty_like(costs)
        for i, f in enumerate(costs):
            solver.update(f=f, bupper=uppers[i], blower=lowers[i]) if len(A) else solver.update(f=f)
            X[i] = solver.solve()[0]
        return X, None

    return run


def moreau_compiled(w: Workload, solver: str) -> Run:
    import moreau

    A, b, *inequalities = _polyhedron(w)
    G, h = _one_sided(*inequalities)
    rows, n = scipy.sparse.csr_matrix(np.vstack([A, G])), G.shape[1]
    cones = moreau.Cones(num_zero_cones=len(A), num_nonneg_cones=len(G))
    settings = moreau.Settings(batch_size=len(b), solver=solver, device="cpu", max_iter=1000)
    compiled = moreau.CompiledSolver(
        n, rows.shape[0], np.arange(n + 1), np.arange(n), rows.indptr, rows.indices, cones, settings
    )
    compiled.setup(np.ones(n), rows.data)
    costs, sides = -w.points, np.hstack([b, np.tile(h, (len(b), 1))])
    return lambda: (compiled.solve(costs, sides).x, None)


def _compiled(fn: Callable[..., Any], *arguments: Any) -> Run:
    fn, arguments = jax.jit(fn), tuple(map(jnp.asarray, arguments))
    return lambda: (fn(*arguments), None)


def _or_gradient(fn: Callable[..., Any], cotangent: Any) -> Callable[..., Any]:
    return fn if cotangent is None else jax.grad(lambda *arguments: jnp.vdot(cotangent, fn(*arguments)))


def pinet_layer(w: Workload, cotangent: Any = None, **options: Any) -> Run:
    import pinet

    A, b, G, lower, upper = map(jnp.asarray, _polyhedron(w))
    lower, upper = lower[None, :, None], upper[None, :, None]
    parts = {"eq_constraint": pinet.EqualityConstraint(A[None], b[:1, :, None], var_b=True)} if len(A) else {}
    if isinstance(w.sets[-1], bap.Box):
        parts["box_constraint"] = pinet.BoxConstraint(pinet.BoxConstraintSpecification(lower, upper))
    else:
        parts["ineq_constraint"] = pinet.AffineInequalityConstraint(G[None], lower, upper)
    layer = pinet.Project(**parts)

    def project(D: Any, b: Any) -> Any:
        sides = pinet.EqualityConstraintsSpecification(b=b[..., None]) if len(A) else None
        return layer.call(y_raw=pinet.ProjectionInstance(D[..., None], sides), omega=1.7, **options)[0].x[
            ..., 0
        ]

    return _compiled(_or_gradient(project, cotangent), w.points, b)


def qpax_vmapped(w: Workload, solver_tol: float) -> Run:
    import qpax

    A, b, *inequalities = _polyhedron(w)
    G, h = _one_sided(*inequalities)
    identity = np.eye(G.shape[1])
    return _compiled(
        jax.vmap(lambda d, b: qpax.solve_qp(identity, -d, A, b, G, h, solver_tol=solver_tol)[0]), w.points, b
    )


def jaxopt_osqp(w: Workload, tol: float) -> Run:
    import jaxopt

    A, b, G, lower, upper = _polyhedron(w)
    solver, rows = jaxopt.BoxOSQP(matvec_Q=lambda _, x: x, tol=tol), np.vstack([A, G])

    def project(d: Any, b: Any) -> Any:
        bounds = (jnp.append(b, lower), jnp.append(b, upper))
        return solver.run(params_obj=(None, -d), params_eq=rows, params_ineq=bounds).params.primal[0]

    return _compiled(jax.vmap(project), w.points, b)


def through_cvxpy(solver: str, w: Workload, **options: Any) -> Run:
    """Counts the solver's own time, without CVXPY's."""
    models = [model(d, w.conic or w.sets_of(i)) for i, d in enumerate(w.points)]

    def run() -> tuple[Any, float]:
        for problem, _ in models:
            problem.solve(solver, warm_start=False, **options)
        return np.array([x.value for _, x in models]), sum(p.solver_stats.solve_time for p, _ in models)

    return run


def cvxpy_layer(w: Workload, cotangent: Any = None, **options: Any) -> Run:
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    point = cvxpy.Parameter(w.points.shape[1:])
    problem, x = model(point, w.conic or w.sets)
    layer = CvxpyLayer(problem, [point], [x])
    options["max_iters"] = 100_000
    fn, D = _or_gradient(lambda D: layer(D, solver_args=options)[0], cotangent), jnp.asarray(w.points)
    return lambda: (fn(D), None)


def pot_smooth(w: Workload, method: str, stopThr: float) -> Run:
    import ot

    solver, ones = getattr(ot.smooth, f"smooth_ot_{method}"), np.ones(w.points.shape[1])
    return lambda: (
        np.array([solver(ones, ones, -d, 1.0, stopThr=stopThr, numItermax=10_000) for d in w.points]),
        None,
    )


def numpy_dykstra(matrix: np.ndarray, tol: float) -> np.ndarray:
    """Higham's alternating projections for the nearest correlation matrix."""
    Y, correction, size = matrix, 0.0, np.linalg.norm(matrix)
    while True:
        R = Y - correction
        w, V = np.linalg.eigh(R)
        V = V[:, w > 0] * np.sqrt(w[w > 0])
        Y = V @ V.T
        correction, gap = Y - R, np.linalg.norm(Y.diagonal() - 1)
        np.fill_diagonal(Y, 1)
        if gap <= tol * size:
            return Y


def numpy_loop(w: Workload, tol: float) -> Run:
    return lambda: (np.array([numpy_dykstra(d, tol) for d in w.points]), None)


def statsmodels_nearest(w: Workload, n_fact: int) -> Run:
    from statsmodels.stats.correlation_tools import corr_nearest

    def run() -> tuple[Any, None]:
        with warnings.catch_warnings(record=True):
            return np.array([corr_nearest(d, n_fact=n_fact) for d in w.points]), None

    return run


def _ladder(name: str, *values: Any) -> Callable[[str], list[dict[str, Any]]]:
    return lambda _: [{name: value} for value in values]


def _pinet_settings(workload: str) -> list[dict[str, Any]]:
    sigma = {"dc3": 3.0, "dc3-large": 10.0}.get(workload, 0.2)
    return [{"sigma": sigma, "n_iter": round(70 * 1.12**k)} for k in range(24)]


def _pinet_gradient_settings(workload: str) -> list[dict[str, Any]]:
    return [each | {"n_iter_bwd": each["n_iter"] // 3, "fpi": False} for each in _pinet_settings(workload)]


def _clarabel_settings(_: str) -> list[dict[str, Any]]:
    return [dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol) for tol in (1e-8, 1e-10, 1e-12)]


_SMALL = {"polytope": None, "dc3": None, "mpc": None}
_CONIC = dict.fromkeys(("polytope", "dc3", "mpc", "portfolio", "balls", "birkhoff"), 32)
_EPS = (1e-6, 1e-7, 1e-8, 1e-9, 1e-10)

PEERS = [
    Peer("DAQP", "daqp", _SMALL | {"dc3-large": 8}, lambda _: [{}], daqp_model),
    Peer("Moreau", "moreau", _SMALL, _ladder("solver", "auto", "active_set"), moreau_compiled),
    Peer("Πnet", "pinet", _SMALL | {"dc3-large": None}, _pinet_settings, pinet_layer),
    Peer(
        "qpax",
        "qpax",
        {"polytope": 1024, "dc3": 64, "mpc": 64},
        _ladder("solver_tol", 1e-6, 1e-8),
        qpax_vmapped,
    ),
    Peer("jaxopt OSQP", "jaxopt", {"polytope": 1024, "dc3": 64}, _ladder("tol", 1e-6, 1e-8), jaxopt_osqp),
    Peer("Clarabel", "clarabel", _CONIC, _clarabel_settings, functools.partial(through_cvxpy, "CLARABEL")),
    Peer(
        "SCS",
        "scs",
        _CONIC | {"correlation": 32},
        _ladder("eps", *_EPS),
        functools.partial(through_cvxpy, "SCS"),
    ),
    Peer("cvxpylayers", "cvxpylayers", {"portfolio": 64, "balls": 64}, _ladder("eps", *_EPS), cvxpy_layer),
    Peer(
        "POT",
        "ot",
        {"birkhoff": 64},
        lambda _: [{"method": "dual", "stopThr": 10.0**-k} for k in range(9, 17)],
        pot_smooth,
    ),
    Peer(
        "NumPy Dykstra",
        "numpy",
        {"correlation": None, "correlation-large": None},
        _ladder("tol", 1e-6, 5e-7, 2e-7, 1e-7, 5e-8),
        numpy_loop,
    ),
    Peer(
        "statsmodels",
        "statsmodels",
        {"correlation": 32},
        _ladder("n_fact", 1, 1.5, 2, 5),
        statsmodels_nearest,
    ),
]

GRADIENT_PEERS = [
    Peer("Πnet", "pinet", {"dc3": None}, _pinet_gradient_settings, pinet_layer),
    Peer("cvxpylayers", "cvxpylayers", {"portfolio": 32}, _ladder("eps", *_EPS), cvxpy_layer),
]
