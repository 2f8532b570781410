"""Check statuses, values and derivatives on random mixes of sets and metrics.

`structure(seed, index)` rebuilds any one problem, and `failures(seed, index, dtype)` checks it.
"""

import functools
import multiprocessing
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxbap as bap
from benchmarks.differences import KINK, UNSURE, Reference, reference
from benchmarks.models import error
from benchmarks.recipes import POINTS
from benchmarks.structures import ARGUMENTS, Structure, structure
from benchmarks.timing import row, table

TOLERANCES = {"float64": (1e-6, 1e-5), "float32": (1e-4, 2e-3)}  # of a value, and of a derivative
CHECKS = ("status", "value", *(f"{mode} in the {name}" for name in ARGUMENTS for mode in ("jvp", "grad")))
RIGHT, WRONG, UNSOLVED = "right", "wrong", "not converged"
VERDICTS = (RIGHT, WRONG, UNSOLVED, KINK, UNSURE)


class Finding(NamedTuple):
    point: int
    check: str
    verdict: str
    detail: str = ""

    def __str__(self) -> str:
        return f"point {self.point}, {self.check}: {self.verdict} {self.detail}".strip()


def evaluate(s: Structure, dtype: str) -> tuple[np.ndarray, ...]:
    """Statuses, values, jvps by [argument, point] and grads by [point, argument], from one forward solve."""

    def solve(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        points, sets, metric = s.batch(t, dtype)
        solution = bap.solve_batch(points, sets, metric=metric)
        return solution.x, solution.status

    def program(t: jax.Array, cotangents: jax.Array) -> tuple[jax.Array, ...]:
        x, linear, status = jax.linearize(solve, t, has_aux=True)
        jvps = jax.lax.map(linear, jnp.eye(len(t), dtype=dtype))
        return status, x, jvps, jax.lax.map(jax.linear_transpose(linear, t), cotangents)[0]

    cotangents = np.einsum("ij,j...->ij...", np.eye(POINTS), s.cotangent).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        return tuple(map(np.asarray, jax.jit(program)(np.zeros(len(ARGUMENTS), dtype), cotangents)))


@functools.lru_cache(1)
def _problem(seed: int, index: int) -> tuple[Structure, list[Reference]]:
    s = structure(seed, index)
    return s, [reference(s, point) for point in range(POINTS)]


def _judged(distance: float, tolerance: float) -> tuple[str, str]:
    return RIGHT if distance <= tolerance else WRONG, f"by {distance:.1e}"


def findings(seed: int, index: int, dtype: str) -> Iterator[Finding]:
    """The verdict of every check on each point. One that has not converged has only its status checked."""
    (s, references), (of_value, of_slope) = _problem(seed, index), TOLERANCES[dtype]
    statuses, X, jvps, grads = evaluate(s, dtype)
    for i, (value, slopes) in enumerate(references):
        status = bap.Status(int(statuses[i]))
        verdict = {bap.Status.CONVERGED: RIGHT, bap.Status.MAX_STEPS: UNSOLVED}.get(status, WRONG)
        yield Finding(i, "status", verdict, f"({status.name})")
        if verdict != RIGHT:
            continue
        if isinstance(value, str):
            yield Finding(i, "value", value)
        else:
            yield Finding(i, "value", *_judged(error(X[i], value, s.single(i)[0]), of_value))
        for name, slope in slopes.items():
            k = ARGUMENTS.index(name)
            if isinstance(slope, str):
                yield from (Finding(i, f"{mode} in the {name}", slope) for mode in ("jvp", "grad"))
                continue
            gaps = {"jvp": jvps[k, i] - slope, "grad": grads[i, k] - np.vdot(s.cotangent[i], slope)}
            for mode, gap in gaps.items():
                distance = np.linalg.norm(gap) / max(1, np.linalg.norm(slope))
                yield Finding(i, f"{mode} in the {name}", *_judged(distance, of_slope))


def failures(seed: int, index: int, dtype: str) -> list[str]:
    """Every finding but the right ones, for a test to assert that there are none."""
    return [str(finding) for finding in findings(seed, index, dtype) if finding.verdict != RIGHT]


def _work(seed: int, dtypes: Sequence[str], index: int) -> dict[str, list[Finding]]:
    found = {}
    for dtype in dtypes:
        try:
            found[dtype] = list(findings(seed, index, dtype))
        except Exception as exception:
            detail = f"(raised {exception!r:.300})"
            found[dtype] = [Finding(i, "status", WRONG, detail) for i in range(POINTS)]
    jax.clear_caches()  # each executable maps hundreds of pages, and the kernel limits a process's maps
    return found


def _pool(workers: int | None) -> ProcessPoolExecutor:
    """Workers that compile quickly, since that takes nearly all the time."""
    flags = "--xla_backend_optimization_level=0"
    if jax.__version_info__ < (0, 11):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


def main(indices: range, seed: int, dtypes: Sequence[str], workers: int | None) -> None:
    tally: Counter[Any] = Counter()
    with _pool(workers) as pool:
        results = pool.map(functools.partial(_work, seed, dtypes), indices)
        for index, result in zip(indices, results, strict=True):
            for dtype, found in result.items():
                tally.update((dtype, each.check, each.verdict) for each in found)
                flawed = [each for each in found if each.verdict != RIGHT]
                tally[dtype, None, min((f.verdict for f in flawed), key=VERDICTS.index, default=RIGHT)] += 1
                if flawed:
                    heading = f"{index} in {dtype}: {structure(seed, index).description}"
                    print(heading, *flawed, sep="\n    ", flush=True)
    for dtype in dtypes:
        table([dtype, *VERDICTS])
        for check in (*CHECKS, None):
            label = f"points: {check}" if check else "structures, by their worst"
            row(label, *(tally[dtype, check, verdict] for verdict in VERDICTS))
