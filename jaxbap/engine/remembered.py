"""Work on a call's matrices that later calls can use again, for as long as the matrices stay the same."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")


class _Entry(NamedTuple):
    structure: Any
    leaves: list[Any]  # with copies of those that can change in place
    result: Any
    watchers: list[Any]


_entries: dict[Any, _Entry] = {}


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        return old.dtype == new.dtype and old.shape == new.shape and bool((old == new).all())
    return old is new or (type(old) is type(new) and isinstance(old, int | float) and old == new)


def remembered(owners: Sequence[Any], key: Any, inputs: Any, compute: Callable[[], T]) -> T:
    """`compute()`, which depends only on `key` and `inputs`. It is kept until one of the `owners` is gone."""
    key = (*map(id, owners), key)
    leaves, structure = jax.tree.flatten(inputs)
    entry = _entries.get(key)
    if entry and entry.structure == structure and all(map(_same, entry.leaves, leaves)):
        return entry.result
    result = compute()
    if owners:
        copies = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        watchers = [weakref.ref(owner, lambda _: _entries.pop(key, None)) for owner in owners]
        _entries[key] = _Entry(structure, copies, result, watchers)
    return result
