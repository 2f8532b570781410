"""Auto's choice. In each list, the first entry that applies is taken."""

import dataclasses
from typing import Any

from jaxbap.methods import douglas_rachford, interior_point, newton, newton_cg, pivoting, semismooth, sweeps
from jaxbap.methods.method import Finish, Method, Structure
from jaxbap.problem.problem import Problem
from jaxbap.solvers.auto import Auto
from jaxbap.solvers.base import Plan, Solver

METHODS: list[Method] = [
    interior_point.FORMULAS,
    sweeps.ONE_PROJECTION,
    pivoting.TINY_POLYHEDRA,
    semismooth.OWN_ROWS,
    douglas_rachford.DENSE_POLYHEDRA,
    semismooth.BOUNDS_AND_FEW_ROWS,
    interior_point.MANY_SMOOTH_SETS,
    newton_cg.SPECTRAL_AND_FLAT,
    sweeps.FEW_OR_COSTLY_SETS,
    sweeps.ANY_SETS,
]

FINISHES: list[Finish] = [
    interior_point.FORMULAS_IN_FLOAT64,
    sweeps.ONE_PROJECTION_IN_FLOAT64,
    interior_point.SPARSE_POLYHEDRA,
    pivoting.DENSE_POLYHEDRA,
    interior_point.POLYHEDRA_WITH_FEW_ROWS,
    newton.SMALL_PROBLEMS,
    sweeps.SWEEPS_IN_FLOAT64,
]

MAX_STEPS = 20_000  # Auto's default: the hardest problems that first-order steps solve at all take about this


def method_for(structure: Structure) -> Method:
    return next(method for method in METHODS if method.applies(structure))


def prepare(solver: Solver, structure: Structure) -> Any:
    """The solver's work on the matrices alone."""
    return (method_for(structure).prepare if isinstance(solver, Auto) else solver.factorise)(structure.blocks)


def choose(
    solver: Solver, structure: Structure, problem: Problem, factors: Any
) -> tuple[Plan, Finish | None]:
    """How to run `solver`, and what becomes of the points that stall. Only `Auto` has a finish."""
    if not isinstance(solver, Auto):
        return solver.plan(problem, factors), None
    plan = method_for(structure).plan(problem, structure, factors)
    finish = next((finish for finish in FINISHES if finish.applies(structure, problem)), None)
    if finish is None and not plan.resumes and not sweeps.is_one_set(structure):
        finish = sweeps.SWEEPS_IN_FLOAT64  # a second-order method never has the last word
    probation = 0 if finish is None else finish.probation(structure)
    patience = max(plan.patience, 4 * probation) if plan.resumes else plan.patience
    return dataclasses.replace(plan, max_steps=MAX_STEPS, probation=probation, patience=patience), finish
