"""What a solve returns."""

import dataclasses
import json
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxbap.inputs import is_readable
from jaxbap.numerics import tree_map
from jaxbap.stopping import Status


def unstack(duals: tuple[Any, ...], indices: tuple[tuple[int, ...], ...], axis: int) -> list[Any]:
    """From one dual a stack, stacked on `axis`, to one a set."""
    found = {
        index: tree_map(lambda leaf, k=k: leaf[(*[slice(None)] * axis, k)], stacked)
        for members, stacked in zip(indices, duals, strict=True)
        for k, index in enumerate(members)
    }
    return [found[index] for index in sorted(found)]


class Solution(eqx.Module):
    """A projection with its evidence. For a batch, every array has a leading axis of points.

    Attributes:
        x: the last iterate, with the point's structure and dtype; NaN if the status is `INVALID`.
        status: compare with the members of `Status`.
        steps: the steps taken.
        violation: the largest distance from `x` to a hard set, or to a row of one.
        lower_bound: on the distance from the point to the hard sets' intersection; valid whatever the status.
        conflict: for each set, whether it takes part in the contradiction behind `INFEASIBLE`.
    """

    x: Any
    status: Array
    steps: Array
    violation: Array
    lower_bound: Array
    conflict: Array
    _duals: tuple[Any, ...]  # stacked as the sets were
    _indices: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    @property
    def duals(self) -> list[Any]:
        """One for each set, with W (point − x) = linear + Σ yᵢ for the metric W. They have derivatives.

        A linear set's is one multiplier a row (yᵢ = Aᵀλ), a `Preimage`'s lies in the image of its A, and
        any other is yᵢ, shaped like the point.
        """
        return unstack(self._duals, self._indices, self.status.ndim)[: self.conflict.shape[-1]]

    def __repr__(self) -> str:
        fields = (self.status, self.steps, self.violation, self.lower_bound, self.conflict)
        if not is_readable(fields) or not all(map(eqx.is_array, fields)):
            return super().__repr__()
        status, steps, violation, bound, conflict = map(np.asarray, fields)
        leaves = jax.tree.leaves(self.x)
        shapes = ", ".join(f"{leaf.dtype}{list(leaf.shape)}" for leaf in leaves[:4]) + ", ..." * (
            len(leaves) > 4
        )
        if status.ndim == 0:
            small = eqx.is_array(self.x) and self.x.ndim <= 1 and self.x.size <= 6
            head = f"{Status(int(status)).name} after {steps} step{'s' * (int(steps) != 1)}"
            rows = {
                "x": np.array2string(np.asarray(self.x) * np.float64(1), precision=6, suppress_small=True)
                if small
                else shapes,
                "violation": f"{violation:.2g}",
                "distance": f"at least {bound:.6g}",
            }
        else:
            counts = (f"{n} {member.name}" for member in Status if (n := np.sum(status == member)))
            head, rows = f"{status.size} points" + "".join(f", {text}" for text in counts), {"x": shapes}
            if (usable := status != Status.INVALID).any():
                rows["steps"] = f"median {np.median(steps[usable]):g}, most {steps.max()}"
                rows["violation"] = f"at most {violation[usable].max():.2g}"
        if conflict.any():
            rows["conflict"] = f"sets {np.unique(np.nonzero(conflict)[-1]).tolist()}"
        return "\n".join([f"Solution: {head}", *(f"  {name:<10} {text}" for name, text in rows.items())])


class Trace(NamedTuple):
    """A solver's history. Entry k is the state after step k + 1."""

    x: Any
    dual_objective: Array  # the paper's h
    violation: Array


def _structure_as_bytes(structure: Any) -> bytes:
    return json.dumps(structure[-1]).encode()  # the indices, the one static field


def _structure_from_bytes(data: bytes) -> Any:
    """Equinox's static data for a solution with these indices."""
    blank: Any = dict.fromkeys(field.name for field in dataclasses.fields(Solution))
    solution = Solution(**blank | {"_indices": tuple(map(tuple, json.loads(data)))})
    return jax.tree_util.flatten_one_level(solution)[1]


# So that `jax.export` can serialise functions that return these.
jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxbap.Solution",
    serialize_auxdata=_structure_as_bytes,
    deserialize_auxdata=_structure_from_bytes,
)
jax.export.register_namedtuple_serialization(Trace, serialized_name="jaxbap.Trace")
