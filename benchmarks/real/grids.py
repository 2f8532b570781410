"""DC power flow: the feasible dispatch nearest to a prediction, for each pattern of loads.

The networks are from PGLib-OPF v23.07 (power-grid-lib/pglib-opf, CC BY 4.0), in MATPOWER's tables: the IEEE
300-bus case, © R. D. Christie, and the PEGASE 1,354-bus case, © C. Josz, S. Fliscounakis, J. Maeght et al.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sparse

import jaxbap as bap
from benchmarks.programs import Program
from benchmarks.real.base import Problem, load

_BASE_MW = 100
# Columns of MATPOWER's tables.
_BUS, _TYPE, _DEMAND = 0, 1, 2
_MOST, _LEAST, _PRICE = 8, 9, 5
_FROM, _TO, _REACTANCE, _RATING, _TAP = 0, 1, 3, 5, 8
_SLACK_TYPE = 3


class Network(NamedTuple):
    """In per-unit quantities."""

    sites: sparse.csr_array  # buses × generators
    flows: sparse.csr_array  # from the buses' angles to the power on each line
    outflows: sparse.csr_array  # and to the power that leaves each bus
    is_slack: np.ndarray  # marks the bus whose angle is zero
    demand: np.ndarray
    rating: np.ndarray
    least: np.ndarray
    most: np.ndarray
    price: np.ndarray

    def with_angles(self) -> tuple[Any, Any, np.ndarray, np.ndarray]:
        """For x = (outputs, angles): the rows of each bus's balance and of each line's flow, and bounds."""
        balance = sparse.hstack([self.sites, -self.outflows], "csr")
        lines = sparse.hstack([sparse.csr_array((len(self.rating), len(self.most))), self.flows], "csr")
        swing = np.where(self.is_slack, 0, np.inf)
        return balance, lines, np.append(self.least, -swing), np.append(self.most, swing)


def _network(name: str) -> Network:
    tables = load(name)
    buses, generators, branches = tables["bus"], tables["gen"], tables["branch"]

    def at(numbers: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array(numbers[:, None] == buses[:, _BUS], dtype=float)

    incidence = at(branches[:, _FROM]) - at(branches[:, _TO])
    taps = np.where(branches[:, _TAP] == 0, 1, branches[:, _TAP])
    flows = sparse.diags_array(1 / branches[:, _REACTANCE] / taps) @ incidence
    return Network(
        sites=at(generators[:, _BUS]).T,
        flows=flows,
        outflows=incidence.T @ flows,
        is_slack=buses[:, _TYPE] == _SLACK_TYPE,
        demand=buses[:, _DEMAND] / _BASE_MW,
        rating=branches[:, _RATING] / _BASE_MW,
        least=generators[:, _LEAST] / _BASE_MW,
        most=generators[:, _MOST] / _BASE_MW,
        price=tables["gencost"][:, _PRICE],
    )


def _scenarios(net: Network, seed: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Loads a little below the nominal ones, and noisy predictions of the cheapest outputs and angles."""
    rng, buses = np.random.default_rng(seed), len(net.demand)
    balance, lines, floor, ceiling = net.with_angles()
    cheapest = scipy.optimize.linprog(
        np.pad(net.price, (0, buses)),
        A_ub=sparse.vstack([lines, -lines]),
        b_ub=np.tile(net.rating, 2),
        A_eq=balance,
        b_eq=net.demand,
        bounds=np.column_stack([floor, ceiling]),
    ).x
    overall = rng.uniform(0.85, 1, (points, 1))
    loads = net.demand * overall * rng.uniform(0.95, 1.05, (points, buses))
    noise = 0.1 * np.append(net.most, np.full(buses, cheapest[-buses:].std()))
    return loads, cheapest + noise * rng.normal(size=(points, len(cheapest)))


def grid(seed: int = 0, points: int = 64, network: str = "grid300") -> Problem:
    """The angles are variables, so the rows are sparse."""
    net = _network(network)
    loads, predictions = _scenarios(net, seed, points)
    balance, lines, floor, ceiling = net.with_angles()
    limits = [bap.Polyhedron(lines, -net.rating, net.rating), bap.Box(floor, ceiling)]

    def program(i: int) -> Program:
        thermal = {"C": lines, "lower": -net.rating, "upper": net.rating}
        return Program(predictions[i], A=balance, b=loads[i], floor=floor, ceiling=ceiling, **thermal)

    return Problem(
        predictions, {"loads": loads}, lambda loads: {"sets": [bap.Affine(balance, loads), *limits]}, program
    )


def grid_dense(seed: int = 0, points: int = 32, network: str = "grid1354") -> Problem:
    """Power transfer distribution factors replace the angles, so each line's limit is a dense row."""
    net = _network(network)
    loads, predictions = _scenarios(net, seed, points)
    outputs, free = predictions[:, : len(net.most)], ~net.is_slack
    factors = np.zeros(net.flows.shape)
    factors[:, free] = net.flows.toarray()[:, free] @ np.linalg.inv(
        net.outflows.toarray()[np.ix_(free, free)]
    )
    lines, ones, drawn = factors @ net.sites, np.ones((1, len(net.most))), loads @ factors.T
    total, lower, upper = loads.sum(axis=1), drawn - net.rating, drawn + net.rating

    def state(total: Any, lower: Any, upper: Any) -> dict[str, Any]:
        supply = [bap.Hyperplane(ones[0], total), bap.Box(net.least, net.most)]
        return {"sets": [*supply, bap.Polyhedron(lines, lower, upper)]}

    def program(i: int) -> Program:
        thermal = {"C": lines, "lower": lower[i], "upper": upper[i]}
        return Program(outputs[i], A=ones, b=total[i], floor=net.least, ceiling=net.most, **thermal)

    return Problem(outputs, {"total": total, "lower": lower, "upper": upper}, state, program)
