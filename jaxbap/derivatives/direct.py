"""The derivative's system by a factorisation in float64, where iteration fails or would be slower."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.linalg import dense
from jaxbap.linalg.band import Band
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.system import IDLE, System
from jaxbap.numerics import eps, length, nonzero, select
from jaxbap.problem.block import Block
from jaxbap.problem.problem import Duals, Problem, flatten, unflatten
from jaxbap.problem.quadrics import Quadrics
from jaxbap.sets.base import Quadric
from jaxbap.sets.smooth import times
from jaxbap.tracing.cholesky import one_by_one
from jaxbap.tracing.lanes import Lanes
from jaxbap.tracing.rare import widened

_MOST_EIGENVECTORS = 1024  # of one set's Jacobian, which takes a second to diagonalise
# By the precision of the data: the softness that makes dependent rows solvable, and the relative length of
# the correction at which refinement ends. Softer rows would slow it down, and harder ones magnify the data's
# rounding.
_SOFTNESS = {"float32": 1e-9, "float64": 1e-12}
_SETTLED = {"float32": 1e-4, "float64": 1e-7}
_REFINEMENTS = 200
_LEAST_QUADRICS = 4  # fewer are quicker by iteration
_MOST_HESSIANS = 2**22  # the entries of all theirs


class Bent(NamedTuple):
    """Quadrics at a solution. Each active one adds its curvature to the identity, and has one row."""

    quadrics: Quadrics
    x: Array
    y: Array


def bent_at(problem: Problem, x: Array, y: Duals) -> dict[int, Bent]:
    """Empty unless there are many quadrics, and the other sets are linear."""
    curved = {i: b for i, b in enumerate(problem.blocks) if b.smooth and issubclass(b.core, Quadric)}
    count = sum(map(len, curved.values()))
    hessians = sum(len(b) * len(x) ** (1 if b.bends_entries else 2) for b in curved.values())
    linear = all(i in curved or block.linear for i, block in enumerate(problem.blocks))
    if not linear or count < _LEAST_QUADRICS or hessians > _MOST_HESSIANS or not dense.fits(count, len(x)):
        return {}
    return {i: Bent(Quadrics(block), x, y[i]) for i, block in curved.items()}


class _Rows(NamedTuple):
    """A block as rows on which K is diagonal. Its v is `outward(v, dx)` in terms of theirs."""

    block: Block
    softness: Array  # τJ/K
    c: Array
    outward: Callable[[Array, Array], Array]
    H: Any = None  # what the block adds to the identity, and takes from b
    pull: Any = 0.0


def _tangents(bent: Bent, J: Any, c: Array, dtype: Any) -> _Rows:
    pushed = bent.y - J(bent.y)
    (quadrics, x, y), pushed = widened((bent, pushed), dtype)
    block = quadrics.block
    squares = block.by_member(y**2)
    active = 2 * block.by_member(y * pushed) > squares
    normals, bend = y / block.spread(nonzero(jnp.sqrt(squares))), active * quadrics.bend(x, jnp.sqrt(squares))

    def curved(u: Array) -> Array:
        return block.spread(bend) * quadrics.times_Q(u)

    return _Rows(
        Block.of_rows(block.normals(normals)),
        jnp.where(active, 0, IDLE).astype(dtype),
        block.by_member(normals * c),
        lambda v, dx: block.spread(v) * normals + curved(block.apply(dx) + c),
        jnp.tensordot(bend, quadrics.hessians, 1),
        block.adjoint(curved(c)),
    )


def _diagonalised(block: Block, J: Any, tau: Array, c: Array, banded: bool) -> _Rows:
    dtype = c.dtype
    ones = jnp.ones(block.shape, tau.dtype)
    if block.linear:
        rows = Block.of_rows(block.matrix()) if block.mixes and not banded else block
        j = J(ones).ravel().astype(dtype)
        return _Rows(
            widened(rows, dtype),
            jnp.where(j < 1, j / nonzero(1 - j), IDLE),
            c,
            lambda v, _: v.reshape(c.shape),
        )
    k = block.size // len(block)
    basis = jnp.eye(k, dtype=tau.dtype).reshape(k, *block.shape[1:])
    jacobians = jax.vmap(lambda e: J(ones * e), out_axes=1)(basis).reshape(-1, k, k)
    j, V = jax.vmap(lambda J: one_by_one(jnp.linalg.eigh, J))(widened(jacobians, dtype))
    noise = 4 * k**0.5 * eps(tau)
    softness = jnp.where(
        j < noise, 0, jnp.where(j > 1 - noise, IDLE, tau.reshape(-1, 1) * j / nonzero(1 - j))
    )
    # L is spread over the points: XLA's GPU compiler can fail on a transposed matrix times a shared one.
    rows = V.mT @ (widened(block.matrix(), dtype).reshape(len(block), k, -1) + 0 * j[..., None])
    return _Rows(
        Block.of_rows(rows.reshape(block.size, -1)),
        softness,
        jnp.einsum("mik,mi->mk", V, c.reshape(-1, k)),
        lambda v, _: jnp.einsum("mik,mk->mi", V, v.reshape(-1, k)).reshape(c.shape),
    )


class _Refinement(NamedTuple):
    dx: Array
    v: Array
    correction: Array
    steps: Array


def _refined(
    system: System, H: Array, softness: Array, b: Array, c: Array, precision: str
) -> tuple[Array, Array, Array]:
    """dx and v, and whether they are right: whether the last Newton step was short."""
    solve = system.factor(H, softness + _SOFTNESS[precision])
    live = softness < IDLE

    def unsettled(s: _Refinement) -> Array:
        return s.correction > _SETTLED[precision] * (length(s.dx) + 1e-3 * size)

    def refine(s: _Refinement) -> _Refinement:
        dx, v = solve(
            b - times(H, s.dx) - system.adjoint(s.v), live * (softness * s.v - c - system.apply(s.dx))
        )
        return _Refinement(s.dx + dx, s.v + v, jnp.where(s.steps > 0, length(dx), jnp.inf), s.steps + 1)

    size = length((b, c * live))
    start = _Refinement(jnp.zeros_like(b), jnp.zeros_like(c), jnp.full_like(size, jnp.inf), jnp.int32(0))
    end = lax.while_loop(lambda s: unsettled(s) & (s.steps < _REFINEMENTS), refine, start)
    rounding = eps(b) * length(end.v)  # v is huge if there is no solution
    end = end._replace(correction=end.correction + rounding)
    return end.dx, end.v, ~unsettled(end) & jnp.isfinite(end.correction)


def _solve(dtype: Any, banded: bool, data: Any) -> tuple[Array, Duals]:
    linearised, b, c, iterated = data
    precision, dtype = b.dtype.name, jnp.promote_types(dtype, b.dtype)
    b, c = widened((b, c), dtype)
    parts = [
        _tangents(linearised.bent[i], J, c[i], dtype)
        if i in linearised.bent
        else _diagonalised(block, J, tau, c[i], banded)
        for i, (block, J, tau) in enumerate(zip(linearised.blocks, linearised.J, linearised.tau, strict=True))
    ]
    blocks, softness, sides, outward, bends, pulls = zip(*parts, strict=True)
    system = Banded(blocks, linearised.band) if banded else dense.Dense.of(list(blocks))
    H = functools.reduce(dense.added, (H for H in bends if H is not None), jnp.ones_like(b))
    dx, v, right = _refined(
        system, H, flatten(softness, dtype), b - sum(pulls), flatten(sides, dtype), precision
    )
    return select(
        right, (dx, [fn(u, dx) for fn, u in zip(outward, unflatten(v, blocks), strict=True)]), iterated
    )


def direct_solver(blocks: tuple[Block, ...], band: Band | None, bent: bool) -> Any:
    """What `where_needed` takes to solve directly, or None if the problem is too large for that."""
    n = blocks[0].dimension
    banded = band is not None and band.essential and all(block.linear for block in blocks)
    rows = sum(len(b) if bent and not b.linear else b.size for b in blocks if b.mixes or not b.linear)
    curved = max((block.size // len(block) for block in blocks if not block.linear and not bent), default=0)
    if not banded and not (dense.fits(rows, n) and curved <= _MOST_EIGENVECTORS):
        return None
    lanes = Lanes.of(4 * (band.entries if band and banded else (rows + 1) * n), cpu=1)
    return lambda _, dtype: (functools.partial(_solve, dtype, banded), lanes)
