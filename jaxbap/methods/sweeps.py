"""Dykstra's sweep, plain or accelerated: the method that takes any sets."""

from typing import Any

import numpy as np

from jaxbap.methods.method import Finish, Method, Structure
from jaxbap.problem.problem import Problem
from jaxbap.solvers.anderson import Anderson
from jaxbap.solvers.base import Plan
from jaxbap.solvers.dykstra import BlockDykstra
from jaxbap.solvers.momentum import Momentum

_FEW_DUALS = 64  # in a block. With more, Anderson's history costs more than it saves.


def is_one_set(structure: Structure) -> bool:
    """Whether a single exact projection, or none, solves the problem."""
    first, *others = structure.blocks
    return not structure.duals or (not others and first.exact)


def _costly(structure: Structure) -> bool:
    return any(block.costly for block in structure.blocks)


def _few_sets(structure: Structure) -> bool:
    """Anderson needs a third of the steps where the sets act through few multipliers and the stopping rule
    asks for many digits."""
    few = all(block.exact or block.size <= _FEW_DUALS for block in structure.blocks)
    return few and not all(block.aligned for block in structure.blocks)


def _one_projection(problem: Problem, *_: Any) -> Plan:
    # The first step solves it, and the rest show that.
    return Plan(BlockDykstra(problem, False), patience=8, max_steps=8, resumes=False)


def _with_anderson(problem: Problem, structure: Structure, _: None) -> Plan:
    solver = Anderson(BlockDykstra(problem, structure.accelerator))
    return Plan(solver, patience=200) if _costly(structure) else Plan(solver, stride=4, patience=400)


def _with_momentum(problem: Problem, structure: Structure, _: None = None) -> Plan:
    solver = Momentum(BlockDykstra(problem, structure.accelerator))
    return Plan(solver, stride=10 if structure.accelerator else 5, patience=400)


ONE_PROJECTION = Method(is_one_set, _one_projection)
FEW_OR_COSTLY_SETS = Method(lambda structure: _costly(structure) or _few_sets(structure), _with_anderson)
ANY_SETS = Method(lambda structure: True, _with_momentum)

ONE_PROJECTION_IN_FLOAT64 = Finish(
    applies=lambda structure, _: is_one_set(structure) and structure.dtype == np.float32,
    plan=_one_projection,
    probation=lambda structure: 8,
    refutes=True,  # one set has no other to contradict
)
SWEEPS_IN_FLOAT64 = Finish(
    applies=lambda structure, _: structure.dtype == np.float32,
    plan=_with_momentum,
    probation=lambda structure: 400,  # float64 takes twice as long a step, so it waits for a true standstill
)
