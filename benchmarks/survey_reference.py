"""The least total cost of a scenario, by a MILP that shares no code with gridbazaar.

It reads the scenario's plain mapping, with each series given as a number or a list, and follows the
equations of docs/scenario.md. The run starts at midnight, and windows begin and end with a slot.
"""

import math
from typing import NamedTuple

import highspy
import numpy as np

# On problems as small as these, plain branching proves the optimum soonest.
OPTIONS = {
    "output_flag": False,
    "mip_rel_gap": 1e-4,
    "mip_allow_restart": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Optimum(NamedTuple):
    cost: float
    bound: float
    """Within 0.01% of the cost, unless the search reached its limit of nodes."""


class Timeline:
    def __init__(self, scenario):
        time = scenario["time"]
        step = time["step"]
        self.hours = int(step[:-3]) / 60 if step.endswith("min") else int(step.removesuffix("h"))
        self.per_day = round(24 / self.hours)
        self.slots = time.get("slots") or time["days"] * self.per_day
        self.days = math.ceil(self.slots / self.per_day)

    def series(self, value):
        return np.broadcast_to(np.asarray(value, float), self.slots)

    def slot_at(self, clock):
        return round(int(clock[:2]) / self.hours)

    def occurrences(self, window):
        """For each one, its slots inside the run, its first slot, and the share that is inside."""
        opens, closes = map(self.slot_at, window)
        length = (closes - opens) % self.per_day or self.per_day
        for first in range(opens - self.per_day, self.slots, self.per_day):
            if slots := range(max(first, 0), min(first + length, self.slots)):
                yield slots, first, len(slots) / length

    def runs(self, device):
        """For each run of an `uninterruptible`, the slots that it may use and its preferred one."""
        wait = self.slot_at(device["preferred"]) - self.slot_at(device["window"][0])
        for slots, first, _ in self.occurrences(device["window"]):
            if (preferred := first + wait % self.per_day) in slots:
                yield slots, preferred

    def shortest_span(self, device):
        return math.ceil(device["energy"] / device["max_power"] / self.hours - 1e-9)


class Reference(Timeline):
    def __init__(self, scenario):
        super().__init__(scenario)
        self.columns, self.rows, self.directions = [], [], []
        self.build(scenario)

    def build(self, scenario):
        self.open_balance()
        for agent in scenario["agents"]:
            for device in agent["devices"]:
                getattr(self, device["kind"])(device)
        for terms, demand in zip(self.balance, self.demand, strict=True):
            self.row(terms, -demand, -demand)

    def open_balance(self):
        """Devices add their power to it, as factors on columns and as a fixed demand."""
        self.balance = [{} for _ in range(self.slots)]
        self.demand = np.zeros(self.slots)

    def solve(self, nodes=3000):
        """None if no schedule is feasible.

        Batteries' directions slow the search, so they are whole only if that proves necessary.
        """
        best, values = self.search(nodes, directions=False)
        if best and any(min(values[flows]) > 1e-7 for flows, _ in self.directions):
            bound, (best, _) = best.bound, self.search(nodes, directions=True)
            return best and Optimum(best.cost, max(bound, best.bound))
        return best

    def solver(self, **options):
        """HiGHS, holding the model with no column whole yet."""
        lower, upper, cost, _ = np.array(self.columns, float).T
        highs = highspy.Highs()
        for option, value in {**OPTIONS, **options}.items():
            highs.setOptionValue(option, value)
        highs.addVars(len(cost), lower, upper)
        highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
        for terms, least, most in self.rows:
            highs.addRow(least, most, len(terms), list(terms), list(terms.values()))
        return highs

    def search(self, nodes, directions):
        whole = np.array(self.columns)[:, 3]
        whole[[charging for _, charging in self.directions]] = directions
        highs = self.solver(mip_max_nodes=nodes)
        highs.changeColsIntegrality(len(whole), np.arange(len(whole)), whole.astype(np.uint8))
        highs.run()
        if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return None, None
        info = highs.getInfo()
        bound = info.mip_dual_bound if whole.any() else info.objective_function_value
        return Optimum(info.objective_function_value, bound), np.array(
            highs.getSolution().col_value
        )

    def column(self, lower, upper, cost=0.0, whole=False):
        self.columns.append((lower, upper, cost, whole))
        return len(self.columns) - 1

    def row(self, terms, least=-np.inf, most=np.inf):
        self.rows.append((terms, least, most))

    def fixed_load(self, device):
        self.demand += self.series(device["power"])

    def pv(self, device):
        for t, power in enumerate(self.series(device["power"])):
            self.balance[t][self.column(0, power)] = -1

    def grid(self, device):
        most_in, most_out = device["max_import"], device.get("max_export", 0)
        prices = zip(self.series(device["buy"]), self.series(device.get("sell", 0)), strict=True)
        for t, (buy, sell) in enumerate(prices):
            bought = self.column(0, most_in, buy * self.hours)
            sold = self.column(0, most_out, -sell * self.hours)
            self.balance[t] |= {bought: -1, sold: 1}
            if sell > buy:
                buying = self.column(0, 1, whole=True)
                self.row({bought: 1, buying: -most_in}, most=0)
                self.row({sold: 1, buying: most_out}, most=most_out)

    def battery(self, device, plugged=1, used=0, floor=0):
        """For each slot, the columns of its charge, its direction and its stored energy.

        A car is not always `plugged`, has energy `used` by its trips, and a `floor` before them.
        """
        h, before = self.hours, self.column(device["initial"], device["initial"])
        plugged, used, columns = self.series(plugged), self.series(used), []
        floor = np.maximum(self.series(floor), device.get("min_energy", 0))
        floor[-1] = max(floor[-1], device.get("final", device["initial"]))
        for t in range(self.slots):
            most_in = device["max_charge"] * plugged[t]
            most_out = device.get("max_discharge", 0) * plugged[t]
            energy = self.column(floor[t], device["capacity"])
            charge = self.column(0, most_in)
            discharge = self.column(0, most_out, device.get("wear", 0) * h)
            charging = self.column(0, 1)
            self.directions.append(([charge, discharge], charging))
            self.row({charge: 1, charging: -most_in}, most=0)
            self.row({discharge: 1, charging: most_out}, most=most_out)
            flows = {
                charge: h * device.get("charge_efficiency", 1),
                discharge: -h / device.get("discharge_efficiency", 1),
            }
            kept = (1 - device.get("leakage", 0)) ** h
            self.row({before: kept, energy: -1, **flows}, used[t], used[t])
            self.balance[t] |= {charge: 1, discharge: -1}
            columns.append((charge, charging, energy))
            before = energy
        return columns

    def generator(self, device):
        """It has been off for a long time before the first slot."""
        h = self.hours
        up, down = (math.ceil(device.get(key, 0) / h) for key in ("min_up", "min_down"))
        stops = device.get("can_stop", False)
        on = [self.column(not stops, 1, device["fixed"] * h, stops) for _ in range(self.slots)]
        for t, now in enumerate(on):
            output = self.column(0, device["max"], device["linear"] * h)
            self.row({output: 1, now: -device["max"]}, most=0)
            self.row({output: 1, now: -device["min"]}, least=0)
            self.balance[t][output] = -1
            rise = {now: 1, on[t - 1]: -1} if t else {now: 1}
            self.row({**rise, self.column(0, 1, device.get("start_cost", 0)): -1}, most=0)
            for later in on[t + 1 : t + up]:
                self.row({**rise, later: -1}, most=0)
            for later in on[t + 1 : t + down]:
                self.row({**rise, later: -1}, least=-1)

    def uninterruptible(self, device):
        length = round(device["hours"] / self.hours)
        for window, preferred in self.runs(device):
            starts = {}
            for first in range(window.start, window.stop - length + 1):
                shift = abs(first - preferred) * self.hours
                start = self.column(0, 1, device.get("alpha", 0) * shift, whole=True)
                starts[start] = 1
                for t in range(first, first + length):
                    self.balance[t][start] = device["power"]
            self.row(starts, 1, 1)

    def interruptible(self, device):
        for window, _, share in self.occurrences(device["window"]):
            drawn = {t: self.column(0, device["max_power"]) for t in window}
            energy = device["energy"] * share
            self.row(dict.fromkeys(drawn.values(), self.hours), energy, energy)
            for t, column in drawn.items():
                self.balance[t][column] = 1
            if device.get("alpha") and share == 1:
                self.span(device, window, drawn)

    def span(self, device, window, drawn):
        """With a choice for each pair of a first and a last slot."""
        alpha, shortest = device["alpha"], self.shortest_span(device)
        spans = {
            (a, b): self.column(0, 1, alpha * (b - a + 1 - shortest) * self.hours, whole=True)
            for a in window
            for b in range(a + shortest - 1, window.stop)
        }
        self.row(dict.fromkeys(spans.values(), 1), 1, 1)
        for t, column in drawn.items():
            covering = {span: -device["max_power"] for (a, b), span in spans.items() if a <= t <= b}
            self.row({column: 1, **covering}, most=0)
