"""What given schedules cost a community, and the rules that they break.

It follows docs/billing.md, docs/scenario.md and docs/homes.md, and shares no code with gridbazaar.
The cost is the sum of the members' bills and the devices' own costs. Energy is at the listed
prices, so rents are left out. Payments between members cancel, but the VAT on them does not.
"""

import datetime
import itertools
from typing import NamedTuple

import numpy as np
from survey_reference import Timeline

TOLERANCE = 1e-3
"""As a share of a device's size, or of a limit."""


class Priced(NamedTuple):
    cost: float
    breaches: list[str]
    consumed: float
    """The value, at the grid's `buy`, of what the loads and the cars take."""
    congested: bool
    """Whether the tie or a line comes within 1% of its limit."""


class Peak(NamedTuple):
    price: float
    minimum: float
    members: list[int]
    """Those whose net power is added up."""
    slots: list[int]


class Community(Timeline):
    """The members and the rates of their bills. Arrays have a row for each member."""

    def __init__(self, scenario):
        super().__init__(scenario)
        start = datetime.date.fromisoformat(scenario["time"].get("start", "2000-01-01")[:10])
        self.dates = [start + datetime.timedelta(t // self.per_day) for t in range(self.slots)]
        self.members = [agent for agent in scenario["agents"] if agent["kind"] != "utility"]
        self.grid = next(a["devices"][0] for a in scenario["agents"] if a["kind"] == "utility")
        self.lines = scenario.get("network", {}).get("lines", [])
        market = scenario.get("market", {})
        self.charges = {charge["kind"]: charge for charge in market.get("charges", [])}
        self.sharing = market.get("sharing", {})
        self.key = self.sharing.get("key", "pro_rata")
        self.is_home = np.array([[member["kind"] == "household"] for member in self.members])
        weighted = np.array([[member["kind"] != "generator"] for member in self.members])
        self.weights = weighted / weighted.sum()
        self.set_rates()

    def vat(self, item):
        vat = self.charges.get("vat", {"rate": 0})
        return vat["rate"] * (item in vat.get("items", [item]))

    def set_rates(self):
        """An import costs `importing`, less `taking` if it is shared.

        An export costs `exporting`, which is mostly negative, plus `giving` if it is shared.
        """
        if self.vat("bought") and not self.sharing:
            raise ValueError("With no key, the VAT on energy depends on the market's price.")
        tariffs = [member.get("tariff", self.grid) for member in self.members]
        buy, sell = (
            np.array([self.series(tariff.get(side, 0)) for tariff in tariffs])
            for side in ("buy", "sell")
        )
        price = self.sharing.get("price", "mid_market")
        if price == "mid_market":
            price = (self.series(self.grid["buy"]) + self.series(self.grid.get("sell", 0))) / 2
        fee = self.charges.get("energy_fee", {"import": 0})
        taxed = self.is_home * (1 + self.vat("energy_fee"))
        premium = self.charges.get("sharing_premium", {"rate": 0})["rate"]
        shared = self.is_home * (self.vat("shared_bought") * self.series(price) - premium)
        self.importing = buy * (1 + self.is_home * self.vat("bought")) + taxed * fee["import"]
        self.taking = self.importing - shared - taxed * fee.get("shared", fee["import"])
        self.exporting = taxed * fee.get("export", 0) - sell
        self.giving = sell

    def shares(self, imports, exports):
        """What each member takes from the pool, and what each gives to it."""
        pool, taken = exports.sum(0), np.zeros_like(imports)
        if self.key in ("static", "hybrid"):
            taken = np.minimum(imports, self.weights * pool)
        if self.key in ("pro_rata", "hybrid"):
            need = imports - taken
            taken = taken + need * np.minimum(1, ratio(pool - taken.sum(0), need.sum(0)))
        for _ in self.members if self.key == "multi_round" else ():
            weights = self.weights * (taken < imports)
            more = ratio(weights, weights.sum(0)) * (pool - taken.sum(0))
            taken = np.minimum(imports, taken + more)
        return taken, exports * ratio(taken.sum(0), pool)

    def peaks(self):
        if not (charge := self.charges.get("peak_charge")):
            return
        price = charge["price"] * (1 + self.vat("peak_charge"))
        meters = [[home] for home in np.flatnonzero(self.is_home)]
        if charge.get("at") == "community":
            meters = [list(range(len(self.members)))]
        periods = self.dates if charge.get("period") == "day" else [d.month for d in self.dates]
        for _, period in itertools.groupby(range(self.slots), periods.__getitem__):
            slots = list(period)
            yield from (Peak(price, charge.get("minimum", 0), meter, slots) for meter in meters)

    def standing(self):
        per_day = self.charges.get("standing_charge", {"per_day": 0})["per_day"]
        days = self.slots / self.per_day
        return per_day * days * self.is_home.sum() * (1 + self.vat("standing_charge"))

    def bills(self, nets):
        imports, exports = np.maximum(nets, 0), np.maximum(-nets, 0)
        taken, given = self.shares(imports, exports)
        energy = self.importing * imports - self.taking * taken
        energy += self.exporting * exports + self.giving * given
        peaks = sum(
            peak.price * max(peak.minimum, nets[peak.members].sum(0)[peak.slots].max())
            for peak in self.peaks()
        )
        return self.hours * energy.sum() + peaks + self.standing()

    def bottlenecks(self):
        """The tie and each limited line: a name, the members behind it, the least and most flow."""
        everyone = list(range(len(self.members)))
        yield "the tie", everyone, -self.grid.get("max_export", 0), self.grid["max_import"]
        feeder = {line["to"]: line["from"] for line in self.lines}

        def is_behind(bus, end):
            return bus == end or (bus in feeder and is_behind(feeder[bus], end))

        for line in (line for line in self.lines if "limit" in line):
            behind = [i for i in everyone if is_behind(self.members[i]["bus"], line["to"])]
            yield f"the line to {line['to']}", behind, -line["limit"], line["limit"]

    def driving(self, car):
        """For each slot, whether it is plugged in, the energy used, and the least at the end."""
        plugged, used, floor = np.ones(self.slots), np.zeros(self.slots), np.zeros(self.slots)
        for trip in car.get("trips", []):
            weekdays = {None: 7, "mon-fri": 5}[trip.get("days")]
            for away, first, _ in self.occurrences(trip["away"].split("-")):
                if self.dates[first].weekday() < weekdays:
                    plugged[away], used[away] = 0, trip["energy"] / len(away)
                    least = trip["energy"] + car.get("min_energy", 0)
                    floor[first - 1] = max(trip.get("ready", 0), least)
        return plugged, used, floor

    def heating(self, device):
        """The terms of `T' = kept·T + rise·p + drift`, and the least `T'` in each slot."""
        loss = device.get("heat_loss", 0)
        if device["kind"] == "water_heater":
            capacity, around = device["litres"] * 1.163e-3, device.get("room", 20)
            gains, cop = -self.series(device["draw"]), device.get("cop", 1)
        else:
            capacity, around = device["heat_capacity"], self.series(device["outdoor"])
            carnot = np.clip(0.4 * (35 + 273.15) / (35 - around), 1, 8)
            gains, cop = self.series(device.get("gains", 0)), device.get("cop", carnot)
        kept = np.exp(-self.hours * loss / capacity)
        per_heat = (1 - kept) / loss if loss else self.hours / capacity
        floor = self.series(device["min"]).copy()
        floor[-1] = max(floor[-1], device.get("final", device["initial"]))
        return kept, per_heat * self.series(cop), (1 - kept) * around + per_heat * gains, floor

    def dissatisfaction(self, device, power):
        """Its cost for each hour, and the slope of that cost. The last axis is that of time."""
        if device["kind"] == "elastic_load":
            k1, k2 = device["k1"], device["k2"] * (1 - device.get("theta", 0))
            return -(k1 * power + k2) * power, -2 * k1 * power - k2
        nominal, gamma = self.series(device["nominal"]), device["gamma"]
        weight, share = device["alpha"] * device["theta"], power / nominal
        return weight * nominal * (share**gamma - 1), weight * gamma * share ** (gamma - 1)


class Audit(Community):
    """Each device's method notes the rules that its power breaks, and returns its own cost."""

    def price(self, powers):
        """`powers` has an array for each pair of an agent's name and a device's."""
        self.breaches, cost, nets, consumed = [], 0, [], 0
        for member in self.members:
            own = {name_of(d): powers[member["name"], name_of(d)] for d in member["devices"]}
            for device in member["devices"]:
                self.place, power = f"{member['name']} {name_of(device)}", own[name_of(device)]
                cost += getattr(self, device["kind"])(device, power) or 0
                if device["kind"] != "battery":
                    consumed += self.hours * np.maximum(power, 0) @ self.series(self.grid["buy"])
            self.place = member["name"]
            self.shared_limits(member, own)
            nets.append(sum(own.values()))
        nets, congested = np.array(nets), False
        for place, behind, least, most in self.bottlenecks():
            self.place, flow = place, nets[behind].sum(0)
            self.within("flow", flow, least, most, max(most, -least))
            congested |= flow.max() > 0.99 * most or flow.min() <= 0.99 * least
        return Priced(float(cost + self.bills(nets)), self.breaches, consumed, bool(congested))

    def within(self, rule, values, least, most, size=None):
        beyond = np.maximum(least - values, values - most)
        if not beyond.max() <= TOLERANCE * (size or max(np.max(most), -np.min(least))) + 1e-6:
            slot = beyond.argmax()
            self.breaches.append(
                f"{self.place}: {rule} is off by {beyond[slot]:.3g} in slot {slot}"
            )

    def shared_limits(self, member, own):
        if fuse := member.get("connection"):
            most_in, most_out = (fuse.get(key, np.inf) for key in ("max_import", "max_export"))
            self.within("fuse", sum(own.values()), -most_out, most_in, min(most_in, most_out))
        if inverter := member.get("inverter"):
            through = sum(own[name] for name in inverter["devices"])
            self.within("inverter", through, -inverter["max"], inverter["max"])
        for names in solar_only(member):
            store, sources = own[names[0]], sum(own[name] for name in names[1:])
            self.within("grid_charging", store, -np.inf, -sources, np.abs(store).max() + 1)

    def fixed_load(self, device, power):
        self.within("power", power, self.series(device["power"]), self.series(device["power"]))

    def pv(self, device, power):
        self.within("power", power, -self.series(device["power"]), 0)

    wind = pv

    def battery(self, device, power):
        plugged, used, floor = self.driving(device)
        most_in, most_out = device["max_charge"], device.get("max_discharge", 0)
        self.within("power", power, -most_out * plugged, most_in * plugged)
        charge, discharge = np.maximum(power, 0), np.maximum(-power, 0)
        stored = charge * device.get("charge_efficiency", 1)
        stored -= discharge / device.get("discharge_efficiency", 1)
        kept = (1 - device.get("leakage", 0)) ** self.hours
        energy, capacity = states(device, kept, self.hours * stored - used), device["capacity"]
        self.within("stored energy", energy, device.get("min_energy", 0), capacity)
        self.within("energy for a trip", energy, floor, np.inf, capacity)
        final = np.where(np.arange(self.slots) == self.slots - 1, 1, 0)
        final = final * device.get("final", device["initial"])
        self.within("final energy", energy, final, np.inf, capacity)
        bound = (charge > TOLERANCE * most_in) & (energy < (1 - TOLERANCE) * capacity)
        self.within("min_charge", charge, device.get("min_charge", 0) * bound, np.inf, most_in)
        return device.get("wear", 0) * self.hours * discharge.sum()

    ev = battery

    def heat_pump(self, device, power):
        self.within("power", power, 0, device["max_power"])
        kept, rise, drift, floor = self.heating(device)
        degrees = states(device, kept, rise * power + drift)
        self.within("temperature", degrees, floor, self.series(device["max"]))

    water_heater = heat_pump

    def flexible_load(self, device, power):
        self.within("power", power, self.series(device["min"]), self.series(device["max"]))
        return self.hours * self.dissatisfaction(device, power)[0].sum()

    elastic_load = flexible_load

    def interruptible(self, device, power):
        most, lacking, hours = np.zeros(self.slots), np.zeros(self.slots), 0
        for window, _, share in self.occurrences(device["window"]):
            most[window] = device["max_power"]
            lacking[window[-1]] = share * device["energy"] - self.hours * power[window].sum()
            running = np.flatnonzero(power[window] > TOLERANCE * device["max_power"])
            if share == 1 and running.size:
                hours += abs(np.ptp(running) + 1 - self.shortest_span(device)) * self.hours
        self.within("power", power, 0, most)
        self.within("energy", lacking, 0, 0, device["energy"])
        return device.get("alpha", 0) * hours

    def uninterruptible(self, device, power):
        length, nearest, hours = round(device["hours"] / self.hours), np.zeros(self.slots), 0
        for window, preferred in self.runs(device):
            first = window.start + np.convolve(power[window], np.ones(length), "valid").argmax()
            nearest[first : first + length] = device["power"]
            hours += abs(first - preferred) * self.hours
        self.within("unbroken run", power, nearest, nearest)
        return device.get("alpha", 0) * hours

    def generator(self, device, power):
        on = -power > device["min"] / 2 if device.get("can_stop") else np.full(self.slots, True)
        self.within("output", -power, device["min"] * on, device["max"] * on, device["max"])
        spells = [(running, len(list(slots))) for running, slots in itertools.groupby(on)]
        for running, length in spells[int(not on[0]) : -1]:
            if length * self.hours < device.get(rule := "min_up" if running else "min_down", 0):
                self.breaches.append(f"{self.place}: a spell is shorter than {rule}")
        starts = device.get("start_cost", 0) * sum(running for running, _ in spells)
        return starts + self.hours * (device["fixed"] * on - device["linear"] * power).sum()


def ratio(part, whole):
    return part / np.where(whole > 0, whole, np.inf)


def name_of(device):
    return device.get("name", device["kind"])


def solar_only(member):
    """For each battery that may not charge from the grid, its name and those of its sources."""
    sources = [name_of(d) for d in member["devices"] if d["kind"] in ("pv", "wind", "generator")]
    return [[name_of(d), *sources] for d in member["devices"] if d.get("grid_charging") is False]


def states(device, kept, changes):
    """The energy or the temperature at the end of each slot."""
    steps = itertools.accumulate(changes, lambda x, d: kept * x + d, initial=device["initial"])
    return np.array(list(steps)[1:])
