"""A method's work on the matrices, done once for all points and calls that share them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from jaxbap._jax.batch import Batch
from jaxbap._jax.deferred import unpacked
from jaxbap._jax.platforms import Target
from jaxbap.auto.select import Method, Setting
from jaxbap.numerics import in_precision, precise
from jaxbap.problem.problem import Problem
from jaxbap.problem.scaling import Scaling, scale, with_prepared_cores
from jaxbap.problem.stacks import matrices_of
from jaxbap.problem.structure import Structure


def setting(batch: Batch, structure: Structure, target: Target) -> Setting:
    """For a batch of tuples that begin with the problem."""
    own: Problem = batch.own[0]
    shared = not jax.tree.leaves((matrices_of(own.stacks), own.metric))
    return Setting.of(structure, batch.size, shared, target.accelerator)


class Preparation(NamedTuple):
    """All of a method that its `Scaling` depends on."""

    factor: Any
    work: Any
    widest: Any  # the precision in which it is found
    dtype: Any  # and kept

    @classmethod
    def of(cls, method: Method, problem: Problem, widest: Any, fallback: bool = False) -> "Preparation":
        """First-order steps take the point's precision, unless a metric's factor magnifies rounding."""
        widest = np.promote_types(widest, problem.layout.dtype)
        wide = fallback or method.factor or (problem.metric is not None and problem.metric.ndim == 2)
        return cls(method.factor, method.prepare, widest, widest if wide else problem.layout.dtype)

    @precise
    def scaling(self, problem: Problem) -> Scaling:
        wide = in_precision(problem, self.widest)
        wide = wide.in_pieces() if self.factor else wide
        scaling = scale(wide, conic=self.factor is not None)
        return in_precision(
            scaling if self.work is None else self.work(wide, scaling, self.factor), self.dtype
        )


class Known(eqx.Module):
    """Scalings that were found outside the program, since the matrices' values were known."""

    preparations: tuple[Preparation, ...] = eqx.field(static=True, default=())
    scalings: tuple[Scaling, ...] = ()


def preparer(
    method: Method, batch: Batch, s: Setting, target: Target, known: Known, fallback: bool = False
) -> Callable[[Problem], tuple[Problem, Scaling]]:
    """From a point's problem to its scaling, and to the view of it that has the scaling's constraints.

    The scaling comes from the host, from the batch's first point, or from the point's own matrices.
    """
    first: Problem = batch.first()[0]
    preparation, found = Preparation.of(method, first, target.widest, fallback), None
    if preparation in known.preparations:
        found = unpacked(known.scalings[known.preparations.index(preparation)])
    elif s.shared and batch.size != 1:
        found = preparation.scaling(first)

    def prepared(problem: Problem) -> tuple[Problem, Scaling]:
        scaling, problem = found or preparation.scaling(problem), in_precision(problem, preparation.dtype)
        return with_prepared_cores(problem.in_pieces() if method.factor else problem, scaling), scaling

    return prepared
