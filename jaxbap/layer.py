"""The projection as a layer of a model."""

import inspect
from typing import Any

import equinox as eqx

from jaxbap.api import Sets, project, project_batch
from jaxbap.inputs import has_per_point, is_traced
from jaxbap.problem.stacks import as_sets
from jaxbap.solvers.base import Solver, check_solver


class _Fixed:
    """Holds arrays where no optimiser sees them. Not a pytree, and compared by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value


class Projection(eqx.Module):
    """`project` onto `sets`, as a callable pytree for Equinox and Flax models.

    Sets with known values are fixed: they are no parameters of the model, so training cannot move them, and
    their factorisations are computed once. With `trainable=True` their arrays are leaves like any weight.
    The other options are those of `project`; if a set has a `PerPoint` value, the layer takes a batch.

    >>> layer = bap.Projection([bap.Simplex(), bap.Box(0, 0.6)])
    >>> jax.vmap(layer)(jnp.array([[2.0, 0.0]])).round(4).tolist()
    [[0.6, 0.4]]
    """

    _leaves: Any
    _fixed: _Fixed = eqx.field(static=True)

    def __init__(
        self, sets: Sets, solver: Solver | None = None, *, trainable: bool = False, **options: Any
    ) -> None:
        sets, solver = as_sets(sets), None if solver is None else check_solver(solver, "solver")
        inspect.signature(project_batch if has_per_point(sets) else project).bind(None, sets, **options)
        parts = (sets, (solver, options))
        free = [(trainable and part is sets) or is_traced(part) for part in parts]
        self._leaves = tuple(part if flag else None for part, flag in zip(parts, free, strict=True))
        self._fixed = _Fixed(tuple(None if flag else part for part, flag in zip(parts, free, strict=True)))

    def _part(self, index: int) -> Any:
        return self._fixed.value[index] if self._leaves[index] is None else self._leaves[index]

    @property
    def sets(self) -> Sets:
        return self._part(0)

    def __call__(self, point: Any, *, key: Any = None) -> Any:
        """Project `point`. `key` is ignored; `equinox.nn.Sequential` passes it."""
        solver, options = self._part(1)
        return (project_batch if has_per_point(self.sets) else project)(point, self.sets, solver, **options)
