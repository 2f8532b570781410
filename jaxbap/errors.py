"""Turn a failed solve into an error that gives the cause and the remedy."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbap.inputs import is_readable
from jaxbap.numerics import any_in_batch, tmap
from jaxbap.problem.stacks import describe
from jaxbap.problem.tolerance import FLOAT64_REMEDY
from jaxbap.stopping import Status


class ProjectionError(RuntimeError):
    """`project` could not show that its answer is right."""


def _explain(
    status: np.ndarray, steps: np.ndarray, conflict: np.ndarray, names: list[str], single: bool
) -> str:
    failed = np.flatnonzero(status != Status.CONVERGED)
    first = failed[0]
    cause = Status(int(status.ravel()[first]))
    if cause is Status.INFEASIBLE:
        named = [names[i] for i in np.flatnonzero(conflict.reshape(status.size, -1)[first])]
        listed = ", ".join(named[:10]) + (f" and {len(named) - 10} more" if len(named) > 10 else "")
        text = f"the intersection is empty: the constraints of {listed} contradict each other. Relax or remove one."
    elif cause is Status.INVALID:
        text = (
            "the point holds NaN or infinity, or a traced or PerPoint parameter is not acceptable (NaN, crossed "
            "bounds, a negative radius, an indefinite matrix, a Preimage function that is not linear), or a "
            "projection returned NaN. Check the inputs."
        )
    else:
        text = (
            f"not converged after {steps.ravel()[first]} steps. The sets may meet at a thin angle, or barely at "
            "all. Raise max_steps, loosen rtol, or try Auto() or SHQPDykstra()."
        ) + (f" The precision is float32. {FLOAT64_REMEDY}" if single else "")
    where = f"{len(failed)} of {status.size} points failed. Point {first} is " if status.ndim else ""
    return f"{where}{cause.name}: {text} To get a status in place of this error, use solve or throw=False."


def checked(x: Any, status: Array, steps: Array, conflict: Array, sets: Sequence[Any], dtype: Any) -> Any:
    """`x`, if every status is `CONVERGED`. Under a transformation the error comes at run time."""

    def fail(*evidence: Any) -> Any:
        status, steps, conflict = map(np.asarray, evidence)
        if np.any(status != Status.CONVERGED):
            names = [describe(*entry) for entry in enumerate(sets)]
            raise ProjectionError(_explain(status, steps, conflict, names, dtype == np.float32))
        return np.ones(status.shape, bool)

    if is_readable(status):
        fail(status, steps, conflict)
        return x
    if not isinstance(status, jax.core.Tracer):  # spread over processes, which must all raise
        fail(*jax.jit(_worst)(status, steps, conflict))
        return x

    def call_back() -> Array:
        result = jax.ShapeDtypeStruct(status.shape, bool)
        return jax.pure_callback(fail, result, status, steps, conflict, vmap_method="broadcast_all").all()

    passed = lax.cond(any_in_batch(status != Status.CONVERGED), call_back, lambda: jnp.array(True))
    # Both x and its gradient depend on the check, so that the compiler keeps it.
    return tmap(lambda leaf: leaf * passed, x)


def _worst(status: Array, steps: Array, conflict: Array) -> tuple[Array, Array, Array]:
    return status.max(), steps.max(), conflict.any(0)
