"""The least cost of a community over a whole run, by a MILP that shares no code with gridbazaar.

It has perfect foresight, and a network's lines lose nothing. A key divides the shared energy by a
rule that is not linear. The lower bound therefore lets the model divide it as it likes, and the
best known cost comes from linearising the rule around schedules that are each priced truly.
"""

from typing import NamedTuple

import highspy
import numpy as np
from mixes_pricing import Audit, Community, name_of, ratio, solar_only
from survey_reference import Reference

TANGENTS = 40
NODES, SECONDS = 200, 8.0
"""For each search. The time is a last resort, since it makes the answer depend on the machine."""
HEURISTICS = {"mip_heuristic_run_rens": True, "mip_heuristic_run_rins": True}
RADII = (np.inf, np.inf, 2, 2, 1, 1, 0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.03)
"""How far a meter's power may move in each step of linearising, in kW."""
DUST = 1e-6
UNDECIDED = "The reference found no schedule, and no proof that there is none."


class Least(NamedTuple):
    cost: float
    bound: float
    powers: dict
    """The best known schedules, by the names of the agent and the device."""


class Model(Reference, Community):
    """The columns of the members' meters are arrays, with a row for each member."""

    def build(self, scenario):
        self.powers, self.sides = {}, []
        meters = np.array([self.member(member) for member in self.members])
        self.imports, self.exports, self.taken, self.given = meters.transpose(2, 0, 1)
        self.column(1, 1, self.standing())
        for t in range(self.slots):
            self.pool(t)
            for _, behind, least, most in self.bottlenecks():
                self.row(self.net(behind, t), least, most)
        for peak in self.peaks():
            highest = self.column(peak.minimum, np.inf, peak.price)
            for t in peak.slots:
                self.row({**self.net(peak.members, t), highest: -1}, most=0)

    def net(self, members, t):
        imports, exports = self.imports[members, t], self.exports[members, t]
        return dict.fromkeys(imports, 1) | dict.fromkeys(exports, -1)

    def member(self, member):
        for device in member["devices"]:
            self.open_balance()
            getattr(self, device["kind"])(device)
            self.powers[member["name"], name_of(device)] = self.balance, self.demand
        groups = [(names, -np.inf, 0) for names in solar_only(member)]
        if inverter := member.get("inverter"):
            groups.append((inverter["devices"], -inverter["max"], inverter["max"]))
        for names, least, most in groups:
            for terms, demand in self.together(member, names):
                self.row(terms, least - demand, most - demand)
        everything = self.together(member, [name_of(device) for device in member["devices"]])
        return [self.meter(*slot, member.get("connection", {})) for slot in everything]

    def together(self, member, names):
        """For each slot, the terms and the fixed part of the net power of some devices."""
        parts = [self.powers[member["name"], name] for name in names]
        for t in range(self.slots):
            terms = {column: factor for each, _ in parts for column, factor in each[t].items()}
            yield terms, sum(demand[t] for _, demand in parts)

    def meter(self, terms, demand, fuse):
        ends = [[factor * end for end in self.columns[c][:2]] for c, factor in terms.items()]
        most_in = np.clip(demand + sum(map(max, ends)), 0, fuse.get("max_import", np.inf))
        most_out = np.clip(-demand - sum(map(min, ends)), 0, fuse.get("max_export", np.inf))
        imported, exported, taken, given = (self.column(0, x) for x in (most_in, most_out) * 2)
        self.row({**terms, imported: -1, exported: 1}, -demand, -demand)
        self.row({taken: 1, imported: -1}, most=0)
        self.row({given: 1, exported: -1}, most=0)
        if most_in and most_out:
            importing = self.column(0, 1)
            self.row({imported: 1, importing: -most_in}, most=0)
            self.row({exported: 1, importing: most_out}, most=most_out)
            self.sides.append(([imported, exported], importing))
        return imported, exported, taken, given

    def pool(self, t):
        shared = self.column(0, np.inf)
        for flows in self.taken[:, t], self.given[:, t]:
            self.row({**dict.fromkeys(flows, 1), shared: -1}, 0, 0)
        for i, weight in enumerate(self.weights[:, 0]):
            # Nobody shares with itself. This holds anyway once the meter has a direction.
            self.row({self.taken[i, t]: 1, self.given[i, t]: 1, shared: -1}, most=0)
            if self.key == "static":
                self.row(
                    {self.taken[i, t]: 1, **dict.fromkeys(self.exports[:, t], -weight)}, most=0
                )

    wind = Reference.pv

    def ev(self, device):
        plugged, used, floor = self.driving(device)
        columns = self.battery(device, plugged, used, floor)
        least, capacity = device.get("min_charge", 0), device["capacity"]
        for t in np.flatnonzero(plugged * least):
            charge, charging, energy = columns[t]
            on, full = (self.column(0, 1, whole=True) for _ in range(2))
            self.row({charging: 1, on: -1, full: -1}, 0, 0)
            self.row({charge: 1, on: -least}, least=0)
            self.row({charge: 1, on: -device["max_charge"], full: -least}, most=0)
            lowest = self.columns[energy][0]
            self.row({energy: 1, full: lowest - capacity}, least=lowest)

    def heat_pump(self, device):
        kept, rise, drift, floor = self.heating(device)
        before = self.column(device["initial"], device["initial"])
        for t, warmest in enumerate(self.series(device["max"])):
            power, degrees = self.column(0, device["max_power"]), self.column(floor[t], warmest)
            self.row({degrees: 1, before: -kept, power: -rise[t]}, drift[t], drift[t])
            self.balance[t][power] = 1
            before = degrees

    water_heater = heat_pump

    def flexible_load(self, device):
        """With a column for each stretch of power on which one tangent of its cost is highest."""
        points = np.linspace(self.series(device["min"]), self.series(device["max"]), TANGENTS)
        costs, slopes = self.dissatisfaction(device, points)
        crossings = -np.diff(costs - slopes * points, axis=0) / np.diff(slopes, axis=0)
        widths = np.diff([points[0], *crossings, points[-1]], axis=0)
        self.demand += points[0]
        self.column(1, 1, self.hours * costs[0].sum())
        for (_, t), width, slope in zip(
            np.ndindex(widths.shape), widths.flat, slopes.flat, strict=True
        ):
            self.balance[t][self.column(0, width, self.hours * slope)] = 1

    elastic_load = flexible_load

    def schedules(self, values):
        return {
            names: demand + [sum(values[c] * f for c, f in terms.items()) for terms in balance]
            for names, (balance, demand) in self.powers.items()
        }

    def costs(self, *rates):
        costs = np.array([column[2] for column in self.columns], float)
        meters = self.imports, self.exports, self.taken, self.given
        for columns, rate in zip(meters, rates, strict=True):
            costs[columns] = self.hours * rate
        return costs

    def relaxed_costs(self):
        return self.costs(self.importing, self.exporting, -self.taking, self.giving)

    def costs_near(self, nets):
        """All shared energy has its mean rates. What a meter does to those means is a slope."""
        flows = np.array([np.maximum(nets, 0), np.maximum(-nets, 0)])
        taking, giving = map(mean_rate, (self.taking, self.giving), self.shares(*flows))
        if self.key == "static":
            taking = self.taking

        def remainder(flows):
            taken, given = self.shares(*flows)
            return ((taking - self.taking) * taken + (self.giving - giving) * given).sum(0)

        slopes, step, here = np.zeros_like(flows), 1e-4, remainder(flows)
        for meter in np.ndindex(flows.shape[:2]):
            moved = flows.copy()
            moved[meter] += step
            slopes[meter] = (remainder(moved) - here) / step
        return self.costs(self.importing + slopes[0], self.exporting + slopes[1], -taking, giving)


def mean_rate(rates, amounts):
    total = amounts.sum(0)
    return np.where(total > DUST, ratio((rates * amounts).sum(0), total), rates.mean(0))


class Search:
    """Directions, of stores and of meters, are many and seldom matter, so they begin fractional."""

    def __init__(self, scenario):
        self.model, self.audit = Model(scenario), Audit(scenario)
        self.highs = self.model.solver(**HEURISTICS)
        self.lower, self.upper, _, whole = np.array(self.model.columns, float).T
        self.whole, self.every = whole.astype(bool), np.arange(len(whole))
        pairs = self.model.directions + self.model.sides
        self.flows = np.array([flows for flows, _ in pairs], int).reshape(-1, 2)
        self.switches = np.array([switch for _, switch in pairs], int)
        self.cost, self.values, self.effort = np.inf, None, 1

    def least(self):
        relaxed = self.model.relaxed_costs()
        values, bound = self.solve(relaxed, self.lower, self.upper, self.whole)
        while values is None and bound < np.inf:
            self.effort *= 4
            if self.effort > 64:
                raise RuntimeError(UNDECIDED)
            values, bound = self.solve(relaxed, self.lower, self.upper, self.whole)
        if values is None:
            return None
        two_way = self.two_way(values)
        self.keep(self.one_way(relaxed, values, self.lower, self.upper))
        if not self.is_near(bound) or self.values is None:
            self.improve(self.nets(values))
        if two_way.any() and (not self.is_near(bound) or self.values is None):
            bound = max(bound, self.branch_on_directions(relaxed, two_way))
        if self.values is None:
            raise RuntimeError(UNDECIDED)
        return Least(self.cost, min(bound, self.cost), self.model.schedules(self.values))

    def is_near(self, bound):
        return self.cost - bound <= 2e-4 * abs(bound)

    def branch_on_directions(self, relaxed, two_way):
        whole = self.whole.copy()
        whole[self.switches[two_way]] = True
        values, bound = self.solve(relaxed, self.lower, self.upper, whole)
        if values is not None:
            self.keep(self.one_way(relaxed, values, self.lower, self.upper))
            if not self.is_near(bound):
                self.improve(self.nets(values))
        return bound

    def improve(self, nets):
        """The first step may change whole choices. The others keep them, and shrink."""
        costs = self.model.costs_near(nets)
        values, _ = self.solve(costs, self.lower, self.upper, self.whole)
        for radius in RADII:
            if values is None:
                return
            nets, lower, upper = self.nets(values), self.lower.copy(), self.upper.copy()
            for columns, flow in (self.model.imports, nets), (self.model.exports, -nets):
                upper[columns] = np.clip(flow + radius, 0, upper[columns])
                lower[columns] = np.clip(flow - radius, 0, upper[columns])
            costs = self.model.costs_near(nets)
            moved = self.one_way(costs, values, lower, upper)
            values = moved if self.keep(moved) or radius == np.inf else self.values

    def one_way(self, costs, values, lower, upper):
        """The best schedule with these whole choices. Of two opposed flows, the larger stays."""
        lower, upper, none = lower.copy(), upper.copy(), np.zeros_like(self.whole)
        lower[self.whole] = upper[self.whole] = values[self.whole].round()
        while (values := self.solve(costs, lower, upper, none)[0]) is not None:
            flows = self.flows[self.two_way(values)]
            if not flows.size:
                break
            smaller = flows[np.arange(len(flows)), values[flows].argmin(1)]
            lower[smaller] = upper[smaller] = 0
        return values

    def two_way(self, values):
        return values[self.flows].min(1) > DUST

    def nets(self, values):
        return values[self.model.imports] - values[self.model.exports]

    def keep(self, values):
        if values is None:
            return False
        truly = self.audit.price(self.model.schedules(values))
        if truly.breaches:
            raise RuntimeError(f"The reference breaks its own rules: {truly.breaches}")
        if is_better := truly.cost < self.cost:
            self.cost, self.values = truly.cost, values
        return is_better

    def solve(self, costs, lower, upper, whole):
        """The columns' values, or None if there are none, and a bound on the cost."""
        highs, count = self.highs, len(costs)
        highs.changeColsCost(count, self.every, costs)
        highs.changeColsBounds(count, self.every, lower, upper)
        highs.changeColsIntegrality(count, self.every, whole.astype(np.uint8))
        # For a linear programme, HiGHS would count the time of all earlier runs too.
        highs.setOptionValue("time_limit", SECONDS * self.effort if whole.any() else np.inf)
        highs.setOptionValue("mip_max_nodes", NODES * self.effort)
        highs.run()
        info = highs.getInfo()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None, np.inf
        bound = info.mip_dual_bound if whole.any() else info.objective_function_value
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return None, bound if whole.any() else -np.inf
        return np.array(highs.getSolution().col_value), bound


def least_cost(scenario):
    """None if the case is infeasible, as it is if any need cannot be met."""
    return Search(scenario).least()


def priced(scenario, schedules):
    """The cost of a result's `schedules`, and the rules that they break."""
    devices = schedules.sort_values("slot").groupby(["agent", "device"], observed=True)["power"]
    return Audit(scenario).price({names: power.to_numpy() for names, power in devices})
