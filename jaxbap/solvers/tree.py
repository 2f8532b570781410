"""The product space of section 5: weights, and a tree over the sets that carries the SHQP steps."""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxbap._jax.devices import automatic
from jaxbap.inputs import as_floats, is_readable
from jaxbap.numerics import length, tree_map
from jaxbap.problem.problem import Duals
from jaxbap.problem.scaled import ScaledProblem, owners
from jaxbap.qp.base import HalfspaceQP
from jaxbap.solvers.base import Solver, State, probe
from jaxbap.solvers.halfspaces import extra_set, supporting


class Level(NamedTuple):
    """The nodes at one height of the tree. A branch that is shorter than others is padded with relays."""

    children: np.ndarray  # (nodes, most children): indices into the level below, padded with its size
    node: np.ndarray  # for each member, its ancestor on this level
    place: np.ndarray  # for each member, which child of that ancestor it descends from
    real: np.ndarray  # for each node, False if it is a relay


def levels(tree: Any, m: int) -> list[Level]:
    """The levels of nested sequences of member indices, lowest first."""

    def height(node: Any) -> int:
        return 0 if isinstance(node, numbers.Integral) else 1 + max(map(height, node), default=0)

    result, nodes = [], [tree]
    for depth in range(height(tree), 0, -1):
        real = np.array([height(node) == depth for node in nodes])
        families = [list(node) if is_real else [node] for node, is_real in zip(nodes, real, strict=True)]
        nodes = [child for family in families for child in family]
        children = np.full((len(families), max(1, *map(len, families))), len(nodes))
        ancestor, place, seen = np.zeros(m, int), np.zeros(m, int), 0
        for j, family in enumerate(families):
            children[j, : len(family)] = family if depth == 1 else range(seen, seen + len(family))
            seen += len(family)
            for k, child in enumerate(family):
                members = jax.tree.leaves(child)
                ancestor[members], place[members] = j, k
        result.append(Level(children, ancestor, place, real))
    return result[::-1]


def as_weights(weights: Any, owner: Solver) -> Any:
    if weights is None:
        return None
    name = f"{type(owner).__name__}: weights"
    weights = as_floats(weights, name)
    if weights.ndim != 1:
        raise ValueError(f"{name} must be a vector, but has shape {weights.shape}")
    if is_readable(weights) and not np.all((np.asarray(weights) > 0) & np.isfinite(np.asarray(weights))):
        raise ValueError(f"{name} must be positive and finite, not {weights}")
    return weights


class _Memory(NamedTuple):
    own: Duals  # λᵢ times the product space's yᵢ
    shares: Sequence[Duals]  # by level: the extra sets' corrections, split over the members
    H: Sequence[tuple[Array, Array]]  # by level: the extra sets' halfspaces


class ProductSpace(Solver):
    """What Algorithms 5.1 and 5.5 share. They differ in the tree."""

    weights: Array | None
    shqp: bool = eqx.field(static=True)
    qp: HalfspaceQP
    mesh: Mesh | None = eqx.field(static=True)

    def tree(self, owners: np.ndarray) -> Any:
        """Nested sequences of member indices, given the user's set that each member comes from."""
        return list(range(len(owners)))

    def _levels(self, problem: ScaledProblem) -> list[Level]:
        tree = self.tree(owners(problem.blocks))
        return levels(tree, problem.m) if self.shqp and problem.m else []

    def _lambdas(self, problem: ScaledProblem) -> Array:
        if self.weights is None:
            return jnp.ones(problem.m, problem.d.dtype) / problem.m
        owner, sets = owners(problem.blocks), sum(len(block.owners) for block in problem.blocks)
        if len(self.weights) != sets:
            raise ValueError(
                f"{type(self).__name__}: weights has {len(self.weights)} entries for {sets} sets"
            )
        weights = self.weights[owner] / np.bincount(owner)[owner].astype(problem.d.dtype)
        return weights / weights.sum()

    def placed(self, point: Array) -> Array:
        if self.mesh is None:
            return point
        return lax.with_sharding_constraint(point, NamedSharding(automatic(self.mesh), PartitionSpec()))

    def _spread(self, y: Duals) -> Duals:
        """Shard each stack's duals over the mesh. The compiler makes the sets and their work follow."""
        if self.mesh is None:
            return y
        sharding = NamedSharding(automatic(self.mesh), PartitionSpec(self.mesh.axis_names))
        return [lax.with_sharding_constraint(u, sharding) if len(u) >= self.mesh.size else u for u in y]

    def init(self, problem: ScaledProblem, y: Duals | None) -> State:
        """Proposition 5.4: x = d − Σ λᵢyᵢ, and λᵢyᵢ is the dual that every other solver keeps."""
        state, tree = super().init(problem, y), self._levels(problem)
        if not tree:
            return state
        H = [
            (
                jnp.zeros((len(level.real), state.x.size), state.x.dtype),
                jnp.zeros(len(level.real), state.x.dtype),
            )
            for level in tree
        ]
        return state._replace(memory=_Memory(state.y, [problem.zeros() for _ in tree], H))

    def step(self, problem: ScaledProblem, state: State) -> State:
        lambdas, tree = self._lambdas(problem), self._levels(problem)
        before = self._spread(state.memory.own if tree else state.y)
        own, c = problem.update(state.x, before, lambdas)  # lines 3 to 5, for all sets at once
        own = self._spread(own)
        change = tree_map(jnp.subtract, own, before)
        if not tree:  # line 7: x = Σ λᵢxᵢ, which is also what averaging up any tree gives
            residual = length(problem.scale(1 / lambdas, change))
            return State(state.x - problem.adjoint(change), own, c.sum(), residual)

        # Each node hands up its point, its weight, and one halfspace: the sum of all below it.
        x = state.x - problem.normals(change) / lambdas[:, None]
        handed = (x, lambdas, *supporting(problem.normals(problem.hard(own)), c, state.x))
        y, support, shares, halfspaces = own, c.sum(), [], []
        for level, share, H in zip(tree, state.memory.shares, state.memory.H, strict=True):
            children = tree_map(
                lambda a, level=level: a.at[level.children].get(mode="fill", fill_value=0), handed
            )
            handed, H, mu = jax.vmap(self._node)(children, H, level.real)
            old = problem.scale(mu[level.node, 0], share)
            new = problem.scale(mu[level.node, 1 + level.place], problem.hard(y))
            shares.append(tree_map(jnp.add, old, new))
            halfspaces.append(H)
            y, support = tree_map(jnp.add, y, shares[-1]), support + H[1].sum()
        x = handed[0][0]
        return State(x, y, support, probe(problem, x, y), _Memory(own, shares, halfspaces))

    def _node(self, children: Any, H: Any, real: Any) -> Any:
        """Average the children (line 7 of Algorithm 5.5), then project onto their halfspaces."""
        xs, lambdas, N, c = children
        weight = lambdas.sum()
        x, H, mu = extra_set(self.qp, lambdas @ xs / weight, H, N * real, c * real, weight)
        return (x, weight, N.sum(0) + H[0], c.sum() + H[1]), H, mu

    @property
    def max_steps(self) -> int:
        return 100_000 if self.shqp else 1_000_000  # plain averaging takes about m times the steps of a sweep

    @property
    def mixes_steps(self) -> bool:
        return self.shqp

    @property
    def valid(self) -> Any:
        return self.weights is None or jnp.all((self.weights > 0) & jnp.isfinite(self.weights))
