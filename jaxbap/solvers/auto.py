"""The default solver: a choice among the others, by the structure of the sets alone."""

import itertools
import math
from typing import Any

import jax

from jaxbap.methods.douglas_rachford import DouglasRachford, Reduction
from jaxbap.methods.newton import Newton
from jaxbap.methods.newton_cg import NewtonCG
from jaxbap.methods.pivoting import Pivoting
from jaxbap.problem.block import Block, Kind
from jaxbap.problem.geometry import entries
from jaxbap.problem.problem import Problem
from jaxbap.solvers.anderson import Anderson
from jaxbap.solvers.base import Plan, Solver
from jaxbap.solvers.dykstra import BlockDykstra
from jaxbap.solvers.momentum import Momentum

# The largest problems that get a dense method: variables, and variables times dual variables.
_PIVOTING = (4096, 2**25)
_NEWTON = (1024, 2**23)


def _within(blocks: tuple[Block, ...], limits: tuple[int, int]) -> bool:
    n = blocks[0].dimension
    return n * entries(blocks) <= limits[1] and min(n, entries(blocks)) <= limits[0]


def _differentiable(problem: Problem) -> bool:
    """A user's projection may not be, if it calls back to the host."""
    try:
        jax.eval_shape(lambda z: jax.jvp(problem.project, (z,), (z,)), problem.zeros())
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


class Auto(Solver):
    """The fastest sound choice for the sets.

    Dense polyhedra take Douglas–Rachford's matrix products. Other sets take Dykstra's sweep, with Anderson's
    acceleration if a projection is costly or the sets are few, and with momentum if not. Points that stall
    get an active-set or Newton finish, where the problem is small enough for one.
    """

    def step(self, problem: Problem, state: Any) -> Any:
        raise TypeError("Auto has no step of its own; its `plan` names the solver to run")

    def factorise(self, blocks: tuple[Block, ...]) -> Reduction | None:
        dense = sum(math.prod(b.shape) for b in blocks if b.kind is Kind.ROWS or b.equality)
        small_or_dense = entries(blocks) <= max(256, 8 * dense)
        sparse = any(block.kind is Kind.GENERAL and block.equality for block in blocks)
        suits = dense and small_or_dense and not sparse and all(block.polyhedral for block in blocks)
        return Reduction(blocks) if suits and _within(blocks, _PIVOTING) else None

    def plan(self, problem: Problem, factors: Reduction | None) -> Plan:
        blocks = problem.blocks
        if not problem.m or (len(blocks) == 1 and blocks[0].exact):
            return Plan(BlockDykstra(), max_steps=20_000)
        finish: Solver | None = None
        if all(block.polyhedral for block in blocks) and _within(blocks, _PIVOTING):
            finish = Pivoting()
        elif problem.d.size <= _NEWTON[0] and _within(blocks, _NEWTON) and _differentiable(problem):
            finish = Newton()
        if factors is not None:
            return Plan(DouglasRachford(problem, factors), 25, 500, 20_000, finish, 64)
        for first, second in itertools.permutations(range(2)) if len(blocks) == 2 else ():
            flat = blocks[second].polyhedral and (blocks[second].exact or blocks[second].kind is Kind.ROWS)
            if blocks[first].costly and blocks[first].exact and flat:
                return Plan(NewtonCG(first), 1, 100, 20_000, finish, 128)
        if any(block.costly for block in blocks):
            return Plan(Anderson(BlockDykstra()), 1, 200, 20_000, finish)
        # Anderson needs a third of the steps where the sets act through few multipliers and the stopping rule
        # asks for many digits. Elsewhere its history costs more than it saves.
        few = all(block.exact or entries((block,)) <= 64 for block in blocks)
        if few and not all(block.aligned for block in blocks):
            return Plan(Anderson(BlockDykstra()), 4, 400, 20_000, finish)
        return Plan(Momentum(BlockDykstra()), 5, 400, 20_000, finish)
