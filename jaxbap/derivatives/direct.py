"""The derivative's system by a factorisation in float64, for the points on which iteration fails."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbap.linalg import dense
from jaxbap.linalg.band import Band
from jaxbap.linalg.banded import Banded
from jaxbap.linalg.system import IDLE, System
from jaxbap.numerics import eps, length, nonzero, select
from jaxbap.problem.block import Block, entries
from jaxbap.problem.problem import Duals, flatten, unflatten
from jaxbap.tracing.cholesky import one_by_one
from jaxbap.tracing.rare import widened

_MOST_EIGENVECTORS = 1024  # of one set's Jacobian, which takes a second to diagonalise
# By the precision of the data: the softness that makes dependent rows solvable, and the relative length of
# the correction at which refinement ends. Softer rows would slow it down, and harder ones magnify the data's
# rounding.
_SOFTNESS = {"float32": 1e-9, "float64": 1e-12}
_SETTLED = {"float32": 1e-4, "float64": 1e-7}
_REFINEMENTS = 200


def _diagonalised(
    block: Block, J: Any, tau: Array, dtype: Any, banded: bool
) -> tuple[Block, Array, Array | None]:
    """Rows on which K is diagonal, the softness τJ/K of each, and the rotation V that leads to them."""
    ones = jnp.ones(block.shape, tau.dtype)
    if block.linear:
        rows = Block.of_rows(block.matrix()) if block.mixes and not banded else block
        j = J(ones).ravel().astype(dtype)
        return widened(rows, dtype), jnp.where(j < 1, j / nonzero(1 - j), IDLE), None
    k = block.size // len(block)
    columns = jax.vmap(lambda e: J(ones * e.reshape(block.shape[1:])), out_axes=-1)(
        jnp.eye(k, dtype=tau.dtype)
    )
    j, V = lax.map(lambda J: one_by_one(jnp.linalg.eigh, J), widened(columns.reshape(-1, k, k), dtype))
    noise = 4 * k**0.5 * eps(tau)
    softness = jnp.where(
        j < noise, 0, jnp.where(j > 1 - noise, IDLE, tau.reshape(-1, 1) * j / nonzero(1 - j))
    )
    rows = V.mT @ widened(block.matrix(), dtype).reshape(len(block), k, -1)
    return Block.of_rows(rows.reshape(block.size, -1)), softness.ravel(), V


class _Refinement(NamedTuple):
    dx: Array
    v: Array
    correction: Array
    steps: Array


def _refined(
    system: System, softness: Array, b: Array, c: Array, precision: str
) -> tuple[Array, Array, Array]:
    """dx and v, and whether they are right: whether the last Newton step was short."""
    solve = system.factor(jnp.ones_like(b), softness + _SOFTNESS[precision])
    live = softness < IDLE

    def unsettled(s: _Refinement) -> Array:
        return s.correction > _SETTLED[precision] * (length(s.dx) + 1e-3 * size)

    def refine(s: _Refinement) -> _Refinement:
        dx, v = solve(b - s.dx - system.adjoint(s.v), live * (softness * s.v - c - system.apply(s.dx)))
        return _Refinement(s.dx + dx, s.v + v, jnp.where(s.steps > 0, length(dx), jnp.inf), s.steps + 1)

    size = length((b, c * live))
    start = _Refinement(jnp.zeros_like(b), jnp.zeros_like(c), jnp.full_like(size, jnp.inf), jnp.int32(0))
    end = lax.while_loop(lambda s: unsettled(s) & (s.steps < _REFINEMENTS), refine, start)
    return end.dx, end.v, ~unsettled(end) & jnp.isfinite(end.correction)


def _solve(dtype: Any, banded: bool, data: Any) -> tuple[Array, Duals]:
    linearised, b, c, iterated = data
    precision, dtype = b.dtype.name, jnp.promote_types(dtype, b.dtype)
    parts = zip(linearised.blocks, linearised.J, linearised.tau, strict=True)
    blocks, softness, rotations = zip(*(_diagonalised(*part, dtype, banded) for part in parts), strict=True)
    system = Banded(blocks, linearised.band) if banded else dense.Dense.of(list(blocks))

    def turned(y: Duals, pattern: str) -> Duals:
        pairs = zip(y, rotations, strict=True)
        return [
            u if V is None else jnp.einsum(pattern, V, u.reshape(V.shape[:2])).reshape(u.shape)
            for u, V in pairs
        ]

    b, c = widened((b, c), dtype)
    dx, v, right = _refined(
        system, flatten(softness, dtype), b, flatten(turned(c, "mik,mi->mk"), dtype), precision
    )
    return select(right, (dx, turned(unflatten(v, c), "mik,mk->mi")), iterated)


def direct_solver(blocks: tuple[Block, ...], band: Band | None) -> Any:
    """What `where_needed` takes to solve directly, or None if the problem is too large for that."""
    banded = band is not None and band.essential and all(block.linear for block in blocks)
    rows = entries([block for block in blocks if block.mixes or not block.linear])
    curved = max((block.size // len(block) for block in blocks if not block.linear), default=0)
    if not banded and not (dense.fits(rows, blocks[0].dimension) and curved <= _MOST_EIGENVECTORS):
        return None
    return lambda _, dtype: (functools.partial(_solve, dtype, banded), 1)
