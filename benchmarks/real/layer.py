"""The real problems as a layer: a float32 value and gradient under `jit`, beside Moreau's in float64.

Both give the gradient of ⟨cotangent, x⟩ in the points. It is checked along one random direction for each
point, against central differences of an exact solver's answers. A point on a kink has no gradient to check.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import programs, real
from benchmarks.matrices import conic_of_programs
from benchmarks.peers import moreau_compiled
from benchmarks.programs import Program
from benchmarks.real.compare import geometric_mean
from benchmarks.timing import Record, figure, row, table, timed
from tests.oracles.slopes import natural_size

NAMES = [name for name in real.REAL if name not in ("surgery", "grid-dense")]  # too dense for Moreau
ACCURACY = 2e-3  # that Moreau's gradient is tuned to
_WRONG = 1e-2
_STEPS = (1e-4, 1e-5, 1e-6)  # over the point's length. A long one may cross a kink, and a short one is noisy.
_MOREAU_TOLERANCES = {"ipm": (1e-6, 1e-8, 1e-10), "active_set": (1e-6, 1e-8)}
_MOST_ACTIVE_SET_VARIABLES = 300


class Slopes(NamedTuple):
    """Of one point's projection along a direction."""

    direction: np.ndarray
    differences: np.ndarray  # central, for each step
    on_kink: bool  # whether the slopes on its two sides differ, at every step

    @classmethod
    def of(cls, p: Program, rng: np.random.Generator) -> "Slopes":
        """The direction is even in the metric's units."""
        direction = rng.normal(size=p.point.size) / np.sqrt(p.hessian.diagonal())
        direction /= np.linalg.norm(direction)

        def at(step: float) -> np.ndarray:
            return programs.exact(dataclasses.replace(p, point=p.point + step * direction))

        steps, x = np.linalg.norm(p.point) * np.array(_STEPS), at(0)
        ahead, behind = (np.array([(at(step) - x) / step for step in side]) for side in (steps, -steps))
        central = (ahead + behind) / 2
        gaps = np.linalg.norm(ahead - central, axis=1) / natural_size(central)
        return cls(direction, central, bool(gaps.min() > ACCURACY))

    def error(self, gradient: np.ndarray, cotangent: np.ndarray) -> float:
        """At the step that agrees best, over the usual size of a slope along a standard normal cotangent."""
        gaps = np.abs(self.differences @ cotangent - np.ravel(gradient) @ self.direction)
        return float(np.nan_to_num(np.min(gaps / natural_size(self.differences)), nan=np.inf))


def _errors(slopes: Sequence[Slopes], gradients: Any, cotangents: np.ndarray) -> np.ndarray:
    points = zip(slopes, gradients, cotangents, strict=False)
    return np.array([s.error(g, v) for s, g, v in points if not s.on_kink])


def _worst(errors: np.ndarray) -> float:
    """NaN if no point was checked, which no test of accuracy passes."""
    return errors.max() if errors.size else np.nan


def _error_cell(error: float) -> str:
    return "none checked" if np.isnan(error) else f"{error:.0e}"


def _ours(p: real.Problem, slopes: Sequence[Slopes], cotangents: np.ndarray) -> Record:
    def loss(points: Any, data: Any, weights: Any) -> tuple[jax.Array, jax.Array]:
        solution = p.solve(points, data)
        return jnp.vdot(weights, solution.x), solution.converged.sum()

    jax.clear_caches()
    with jax.enable_x64(False):
        inputs = jax.device_put((*p.inputs("float32"), cotangents.astype("float32")))
        timing = timed(functools.partial(jax.jit(jax.value_and_grad(loss, has_aux=True)), *inputs))
    (_, converged), gradients = timing.result
    return {
        "converged": int(converged),
        "errors": _errors(slopes, np.asarray(gradients, float), cotangents),
        "ms": 1e3 * timing.best / len(p.points),
        "first": timing.first,
    }


def _moreau(batch: Sequence[Program], slopes: Sequence[Slopes], cotangents: np.ndarray) -> Record:
    """Its faster accurate solver, at the loosest accurate tolerance; failing that, at the tightest."""
    conic, found = conic_of_programs(batch), []
    small = batch[0].cones is None and batch[0].point.size <= _MOST_ACTIVE_SET_VARIABLES
    for solver in _MOREAU_TOLERANCES if small else ["ipm"]:
        for tol in _MOREAU_TOLERANCES[solver]:
            run = moreau_compiled(conic, solver, tol, cotangents)
            gradients = [-p.hessian @ in_cost for p, in_cost in zip(batch, run()[0], strict=True)]
            if (error := _worst(_errors(slopes, gradients, cotangents))) <= ACCURACY:
                break
        found.append({"solver": solver, "error": error, "ms": 1e3 * timed(run).best / len(batch)})
    return min(found, key=lambda record: (not record["error"] <= ACCURACY, record["ms"]))


def main(names: Sequence[str], seed: int, count: int | None) -> None:
    """The whole batch is timed. `count` limits the points whose gradients are checked."""
    header = [
        "problem", "converged", "ms a point", "Moreau's solver", "its ms", "times Moreau's speed",
        "error", f"errors above {_WRONG:.0%}", "on a kink", "Moreau's error", "first call, s",
    ]  # fmt: skip
    table(header)
    ratios = []
    for name in names:
        try:
            p = real.problem(name, seed)
        except real.MissingData as reason:
            row(name, f"skipped: {reason}", *[""] * (len(header) - 2))
            continue
        rng, batch = np.random.default_rng([seed, 1]), list(map(p.program, range(len(p.points))))
        cotangents = rng.normal(size=(len(batch), p.points[0].size))
        slopes = [Slopes.of(program, rng) for program in batch[:count]]
        ours, peer = _ours(p, slopes, cotangents), _moreau(batch, slopes, cotangents)
        ratios.append(peer["ms"] / ours["ms"] if ours["converged"] == len(batch) else None)
        row(
            name,
            f"{ours['converged']}/{len(batch)}",
            figure(ours["ms"]),
            peer["solver"],
            figure(peer["ms"]),
            figure(ratios[-1]) if ratios[-1] else "not solved",
            _error_cell(_worst(ours["errors"])),
            f"{np.sum(ours['errors'] > _WRONG)}/{len(ours['errors'])}",
            sum(s.on_kink for s in slopes),
            _error_cell(peer["error"]),
            f"{ours['first']:.1f}",
        )
    row("geometric mean", *[""] * 4, geometric_mean(ratios), *[""] * 5)
