"""What a method tells `Auto`: when it applies, and how to run it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxbap.linalg.band import Band
from jaxbap.problem.block import Block, entries
from jaxbap.problem.problem import Problem
from jaxbap.solvers.base import Plan
from jaxbap.tracing.lanes import Lanes


class Structure(NamedTuple):
    """All that the choice depends on. It is known when the call is traced."""

    blocks: tuple[Block, ...]
    band: Band | None  # if the sets are a polyhedron with sparse rows
    shared: bool  # whether all points of the batch have the same matrices
    single: bool  # whether there is only one point
    dtype: Any
    accelerator: bool = False  # a method's `plan` may depend on this, and a finish's `applies`

    @property
    def n(self) -> int:
        return self.blocks[0].dimension

    @property
    def duals(self) -> int:
        return entries(self.blocks)

    @property
    def rows(self) -> int:
        """Of linear and smooth inequalities, but for boxes on all of x."""
        return sum(block.rows for block in self.blocks)

    @property
    def polyhedral(self) -> bool:
        return all(block.polyhedral for block in self.blocks)

    @property
    def soft(self) -> bool:
        return any(block.soft for block in self.blocks)


class Method(NamedTuple):
    """Every point starts with the first method of the table that applies."""

    applies: Callable[[Structure], bool]
    plan: Callable[[Problem, Structure, Any], Plan]  # given what `prepare` returned
    prepare: Callable[[tuple[Block, ...]], Any] = lambda blocks: None  # work on the matrices alone, done once


class Finish(NamedTuple):
    """A point that stalls goes on in float64 with the first finish that applies."""

    applies: Callable[[Structure, Problem], bool]
    plan: Callable[[Problem, Structure], Plan]
    probation: Callable[[Structure], int]  # see `Plan`: about as many first-order steps as the finish costs
    lanes: Callable[[Structure], Lanes] = lambda structure: Lanes.of(4 * structure.duals * structure.n, cpu=1)
    refutes: bool = False  # whether it finds contradictions by itself
    keeps_sparse: bool = False  # whether it needs even small sparse matrices to stay sparse
