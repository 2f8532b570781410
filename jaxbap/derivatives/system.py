"""The derivative's linear system, in the solvers' terms: find dx and v with

    H dx + Lᵀv = b,      K (L dx + c) = τ J v.

Rows and cones are solved by the interior-point method's factor. Other sets are iterated on, and factorised
only if that fails. If no solve is accurate, the result is NaN.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxbap._jax.batch import Batch, in_chunks, until_done
from jaxbap._jax.platforms import Target
from jaxbap.auto.prepare import preparer, setting
from jaxbap.auto.select import ACCELERATOR, Method, Setting, for_derivative
from jaxbap.derivatives import direct, iterative
from jaxbap.derivatives.active import classified
from jaxbap.derivatives.iterative import Sides, System
from jaxbap.numerics import eps, in_precision, length, nonzero, replaced, select, tree_map
from jaxbap.problem.block import Block
from jaxbap.problem.coordinates import Coordinates
from jaxbap.problem.problem import Duals, Problem
from jaxbap.problem.structure import Structure


class Linearisation(NamedTuple):
    """In the user's units, by constraint, and shaped like the duals."""

    x: Array
    z: Duals  # where the projections are differentiated
    steps: Duals  # T
    size: Array  # of the problem
    converged: Array


def for_each_chunk(
    choose: Callable[[Setting], Method],
    structure: Structure,
    batch: Batch,
    target: Target,
    fn: Callable[..., Any],
) -> Any:
    """`fn(chunk, method)`, where the view and the scaling replace each point's problem and known scalings."""
    method = choose(where := setting(batch, structure, target))
    prepared = preparer(method, batch, where, target, batch.first()[1])

    def scaled(data: Any) -> Any:
        view, scaling = prepared(data[0])
        return view, scaling, *in_precision(data[2:], view.point.dtype)

    return in_chunks(lambda chunk: fn(chunk.derive(scaled), method), batch, method.width)


def _system(coordinates: Coordinates, method: Method, target: Target, x: Array) -> System:
    """With no z and τ yet."""
    rounding, scaling, blocks = coordinates.problem.rounding, coordinates.scaling, coordinates.blocks()[0]
    x = coordinates.point_to_solver(x)
    return System(
        blocks, x, [], [], scaling.metric, scaling.prepared, method.factor, rounding, target.accelerator
    )


def _step(block: Block, y: Array, size: Array, alone: bool) -> Array:
    """τ. A long y would round Lx away in z, and a small τ magnify that in the tangent of P. Go halfway."""
    if block.linear or block.soft or alone:
        return jnp.ones(len(block), y.dtype)
    return jnp.sqrt(jnp.clip(size / nonzero(jnp.sqrt(block.by_member(y**2))), eps(y), 1))


def linearise(structure: Structure, batch: Batch, target: Target) -> Linearisation:
    """Decide which constraints count as active.

    The batch holds x, the duals, and whether they are a solution.
    """

    def chunk(points: Batch, method: Method) -> Linearisation:
        def one(data: Any) -> Linearisation:
            view, scaling, x, duals, converged = data
            size = jnp.maximum(jnp.abs(x).max(), _largest_dual(view, scaling, duals))
            coordinates = Coordinates(view, scaling, size)
            system, y = _system(coordinates, method, target, x), coordinates.duals_to_solver(duals)
            blocks = system.blocks
            scale = jnp.maximum(length(system.x), length(sum(map(Block.adjoint, blocks, y))))
            tau = [
                _step(b, u, scale, k == iterative.eliminated(system))
                for k, (b, u) in enumerate(zip(blocks, y, strict=True))
            ]
            simplex = [c.simplex for c in view.constraints]
            z = classified(
                replaced(system, z=y, tau=tau),
                simplex,
                [len(c.image) - len(c.slice_shape) for c in view.constraints],
                converged,
            )
            (gains, offsets), unit, found = (coordinates.gains(), coordinates.offsets()), coordinates.unit, []
            for block, rows, u, t, gain, offset in zip(
                blocks, scaling.rows, z, tau, gains, offsets, strict=True
            ):
                u = jnp.zeros_like(gain) if rows.whitening is not None else u.reshape(gain.shape)
                t = 1 if block.linear else block.spread(t)
                found.append((unit * gain * u + offset, t * gain**2 / scaling.metric.weight))
            return Linearisation(x, [u for u, _ in found], [T for _, T in found], size, converged)

        return points.map(one)

    return for_each_chunk(for_derivative, structure, batch, target, chunk)


def _largest_dual(view: Problem, scaling: Any, duals: Duals) -> Array:
    """As a length."""
    parts = zip(view.constraints, scaling.rows, duals, strict=True)
    sizes = [
        c.map(lambda _, gain, y: jnp.max(jnp.abs(y) * gain, initial=0), rows.gain, y) for c, rows, y in parts
    ]
    return jnp.concatenate(sizes).max() / scaling.metric.weight


def solve_system(structure: Structure, batch: Batch, target: Target) -> Sides:
    """The batch holds the `Linearisation`, b and c, in the user's units."""

    def chunk(points: Batch, method: Method) -> Sides:
        def to_solver(data: Any) -> tuple[Coordinates, System, Array, Duals]:
            view, scaling, at, b, c = data
            coordinates = Coordinates(view, scaling, at.size)
            (gains, offsets), z, tau, sides = (coordinates.gains(), coordinates.offsets()), [], [], []
            for block, rows, u, T, side, gain, offset in zip(
                scaling.blocks, scaling.rows, at.z, at.steps, c, gains, offsets, strict=True
            ):
                u = (u - offset) / (coordinates.unit * gain)
                side = side / gain
                t = T / gain**2 * scaling.metric.weight
                if rows.whitening is not None:
                    side = jnp.einsum("mij,mj->mi", rows.whitening.W, side.reshape(len(block), -1))
                z.append(jnp.zeros_like(side) if rows.whitening is not None else u.reshape(block.shape))
                tau.append(jnp.ones(len(block), t.dtype) if block.linear else t.reshape(len(block), -1)[:, 0])
                sides.append(side.reshape(block.shape))
            b, c = scaling.metric.gradient(b), sides
            b, c = select(at.converged, (b, c), tree_map(jnp.zeros_like, (b, c)))
            return coordinates, replaced(_system(coordinates, method, target, at.x), z=z, tau=tau), b, c

        def to_user(data: Any, found: Sides) -> Sides:
            coordinates = data[0]
            sides = (
                coordinates.point_to_user(found[0] / coordinates.unit),
                coordinates.duals_to_user([v / coordinates.unit for v in found[1]]),
            )
            return select(data[-1], sides, tree_map(jnp.zeros_like, sides))

        systems = points.derive(lambda data: (*to_solver(data), data[2].converged))
        if method.factor is not None:
            return systems.map(lambda data: to_user(data, direct.solve(*data[1:4])[0]))
        fits = direct.fits(systems.first()[1])
        found, trusted = systems.map(lambda data: iterative.solve(data[1], data[2], data[3], not fits))
        if fits:

            def factorised(few: Batch, state: tuple[Array, Sides]) -> tuple[Array, Sides]:
                new, right = few.map(lambda data: direct.solve(data[1], data[2], data[3], target.widest))
                return jnp.zeros_like(right), select(right, in_precision(new, found[0].dtype), state[1])

            needed = ~trusted & systems.map(lambda data: data[-1] & jnp.isfinite(length(data[2:4])))
            width = ACCELERATOR.spare(direct.numbers(systems.first()[1])) if target.accelerator else 1
            found = lax.cond(
                jnp.any(needed),
                lambda: until_done(factorised, lambda s: s[0], systems, (needed, found), width)[1],
                lambda: found,
            )
        return systems.map(to_user, found)

    return for_each_chunk(for_derivative, structure, batch, target, chunk)
