"""Seeded communities that mix devices, charges, keys, tariffs and networks over one to seven days.

Every number in them is invented. Windows and trips begin and end with a slot.

With no sharing key, energy is billed at the market's price, which the schedules do not determine.
VAT is then drawn on the other charges alone, so that any schedule has one cost.

No member may buy from a cheap supplier to resell to its neighbours. The reference knows no such
rule, so a home that could do that never gets a tariff below the utility's.
"""

import datetime

import numpy as np
from survey_cases import Case

MOST_HOME_SLOTS = 450
"""A case takes a longer step where it would otherwise have more slots than this over all homes."""
MANY_HOMES = 17
TAXED = ("energy_fee", "peak_charge", "standing_charge")


class Mix(Case):
    def __init__(self, seed):
        super().__init__("mixes", seed, 60)
        many = self.chance(0.1)
        self.homes = self.count(MANY_HOMES, 24) if many else self.count(2, 8)
        self.days = self.count(1, 2) if many else self.count(1, 7)
        fine = [h for h in (1, 2) if self.homes * self.days * 24 / h <= MOST_HOME_SLOTS]
        self.step = self.pick(*fine, 3)
        self.clock = np.arange(0, 24, self.step)
        self.start = datetime.date(2027, self.count(1, 12), 1)
        self.start += datetime.timedelta(self.pick(self.count(0, 20), -self.count(1, self.days)))
        self.sunshine = [self.pick(1, 1, 0.6, 0.25) for _ in range(self.days)]
        self.wind_share = self.by_day(lambda: self.between(0.1, 0.7) * self.noise(0.4))
        mean, swing = self.between(-2, 9), 4 * np.cos(2 * np.pi * (self.clock - 15) / 24)
        self.outdoor = self.by_day(lambda: mean + self.between(-2, 2) + swing)
        self.buy = self.prices()
        self.sell = self.between(0.03, min(0.09, self.buy.min() - 0.02))

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def sometimes(self, probability, **fields):
        return fields if self.chance(probability) else {}

    def noise(self, size):
        return self.rng.uniform(1 - size, 1 + size, len(self.clock))

    def by_day(self, day):
        return np.concatenate([day() for _ in range(self.days)])

    def hour(self, earliest, latest):
        """One at which a slot starts."""
        return self.pick(*(hour for hour in range(earliest, latest + 1) if hour % self.step == 0))

    def prices(self):
        if self.chance(0.3):
            return np.full(self.days * len(self.clock), self.between(0.18, 0.32))
        return np.tile(self.tariff(), self.days)

    def fixed_load(self):
        shape = np.array(self.load(self.between(0.8, 2.5))["power"])
        power = self.by_day(lambda: shape * self.noise(0.2) * self.between(0.85, 1.15))
        return {"kind": "fixed_load", "power": power}

    def panels(self):
        peak = self.between(2, 8)
        days = [share * np.array(self.pv(peak)["power"]) for share in self.sunshine]
        return {"kind": "pv", "power": np.concatenate(days)}

    def ev(self):
        capacity, leaves = self.count(40, 80), self.hour(6, 9)
        away = f"{leaves:02}:00-{self.hour(15, 19):02}:00"
        trip = {"away": away, "energy": self.between(4, 16)}
        trip |= self.sometimes(0.3, days="mon-fri") | self.sometimes(0.2, ready=0.6 * capacity)
        power = self.pick(3.7, 7.4, 11)
        feeding_back = {"max_discharge": min(power, 5), "discharge_efficiency": 0.92, "wear": 0.03}
        return {
            "kind": "ev",
            "capacity": capacity,
            "max_charge": power,
            "initial": capacity * (0.8 if self.chance(0.6) else self.between(0.4, 0.7)),
            "min_energy": self.pick(0, 5),
            "charge_efficiency": self.pick(1, 0.9),
            "trips": [trip],
            **self.sometimes(0.35, min_charge=4.14 if power == 11 else 1.38),
            **self.sometimes(0.2, **feeding_back),
        }

    def heat_pump(self):
        setback = np.where(self.clock < 5, self.pick(18, 20), 20)
        return {
            "kind": "heat_pump",
            "max_power": self.between(2.5, 4),
            "outdoor": self.outdoor,
            "heat_loss": self.between(0.1, 0.25),
            "heat_capacity": self.between(4, 12),
            "initial": 21,
            "min": np.tile(setback, self.days),
            "max": self.pick(22, 23),
            **self.sometimes(0.5, cop=self.between(2.8, 3.8)),
            **self.sometimes(0.5, gains=self.between(0.1, 0.4)),
        }

    def water_heater(self):
        shape = 0.05 + self.bump(7, 2) + self.bump(20, 2.5)
        shape *= self.between(0.15, 0.35) / shape.mean()
        return {
            "kind": "water_heater",
            "litres": self.pick(150, 200, 300),
            "max_power": self.pick(2, 3),
            "draw": self.by_day(lambda: shape * self.noise(0.4)),
            "initial": 55,
            "min": 45,
            "max": self.pick(60, 70),
            "cop": self.pick(1, 1, 2.5),
            "heat_loss": self.pick(0, 0.002),
        }

    def window(self):
        """Its clock times, and a preferred start from which a run ends on the same day."""
        if self.days > 1 and self.chance(0.3):
            opens, closes = self.hour(18, 20), self.hour(6, 9)
            preferred = self.pick(opens, 0)
        else:
            opens, closes = self.hour(6, 12), self.hour(18, 22)
            preferred = self.hour(opens, closes - 3)
        return [f"{opens:02}:00", f"{closes:02}:00"], f"{preferred:02}:00"

    def interruptible(self):
        power = self.between(0.8, 2.5)
        need = {"energy": power * self.between(1.5, 4), "max_power": power}
        dislike = self.sometimes(0.3, alpha=self.between(0.005, 0.03))
        return {"kind": "interruptible", "window": self.window()[0], **need, **dislike}

    def uninterruptible(self):
        window, preferred = self.window()
        hours = self.step * self.count(1, 3 // self.step)
        run = {"power": self.between(1, 3) / hours, "hours": hours, "preferred": preferred}
        dislike = self.sometimes(0.5, alpha=self.between(0.005, 0.05))
        return {"kind": "uninterruptible", "window": window, **run, **dislike}

    def flexible_load(self):
        nominal = np.tile(self.between(0.2, 0.6) * (0.5 + self.bump(19, 4)), self.days)
        gamma = self.pick(0.5, -1)
        taste = {"alpha": 1, "gamma": gamma, "theta": -self.between(0.2, 0.45) / gamma}
        limits = {"min": 0.5 * nominal, "max": 1.3 * nominal}
        return {"kind": "flexible_load", "nominal": nominal, **limits, **taste}

    def elastic_load(self):
        most, worth = self.between(0.3, 0.8), self.between(0.35, 0.7)
        return {"kind": "elastic_load", "min": 0, "max": most, "k1": -worth / most / 2, "k2": worth}

    def home(self, own_tariffs):
        sun = [self.panels()] * self.chance(0.55)
        turbine = {"kind": "wind", "power": self.between(1, 3) * self.wind_share}
        owned = [self.fixed_load(), *sun, *[turbine] * self.chance(0.08)]
        if self.chance(0.55 if sun else 0.12):
            store = self.battery(self.between(5, 14))
            owned.append(store | self.sometimes(0.3 * len(sun), grid_charging=False))
        chances = {
            self.ev: 0.4,
            self.heat_pump: 0.25,
            self.water_heater: 0.25,
            self.interruptible: 0.15,
            self.uninterruptible: 0.2,
            self.flexible_load: 0.08,
            self.elastic_load: 0.06,
        }
        self.add("household", *owned, *(make() for make, p in chances.items() if self.chance(p)))
        home = self.agents[-1]
        fuse = {"max_import": self.between(4.5, 9)}
        fuse |= self.sometimes(0.4, max_export=self.between(2, 5))
        home |= self.sometimes(0.25, connection=fuse)
        if sun and self.chance(0.25):
            behind = [each["name"] for each in home["devices"] if each["kind"] in ("pv", "battery")]
            home["inverter"] = {"max": self.between(2.5, 5), "devices": behind}
        if own_tariffs and self.chance(0.5):
            buy = self.pick(self.buy * self.between(0.85, 1.2), self.prices())
            if any(
                d.get("max_discharge") and d.get("grid_charging", True) for d in home["devices"]
            ):
                buy = np.maximum(buy, self.buy)
            home["tariff"] = {"buy": buy, "sell": self.sell * self.between(0.5, 1.2)}

    def shared_plant(self):
        if self.chance(0.2):
            self.add("storage", self.battery(self.homes * self.between(2, 6)))
        if self.chance(0.15):
            unit = self.unit(self.homes * self.between(0.5, 1.5))
            steady = {"kind": "generator", "min": 0, "fixed": 0}
            steady |= {key: unit[key] for key in ("max", "linear")}
            self.add("generator", self.pick(unit, steady))

    def tight_limit(self, agents):
        """Above the fixed loads' peak and the mean need, and far below all devices at once."""
        devices = [device for agent in agents for device in agent["devices"]]
        fixed = sum(device["power"] for device in devices if device["kind"] == "fixed_load")
        needs = {"ev": 1, "heat_pump": 1.1, "water_heater": 0.3, "flexible_load": 0.3}
        needs |= dict.fromkeys(("interruptible", "uninterruptible"), 0.3)
        moving = sum(needs.get(device["kind"], 0) for device in devices)
        return max(np.max(fixed) * 1.05, (np.mean(fixed) + moving) * self.between(1.1, 1.8))

    def utility(self):
        most_in = most_out = 30 * self.homes
        if self.chance(0.25):
            most_in = self.tight_limit(self.agents)
            most_out = most_in * self.between(0.4, 1)
        self.grid(self.buy, self.sell, most_in, most_out)

    def network(self):
        """Lines so short that they lose about 0.01% of the energy, and no reactive power."""
        members = [agent for agent in self.agents if agent["kind"] != "utility"]
        for place, member in enumerate(members):
            bus = self.pick("near", "far", "side") if place else "far"
            member |= {"bus": bus, "power_factor": 1}
        short = {"r": 0.0004 if self.homes < MANY_HOMES else 0.0002, "x": 0.0001}
        ends = [("substation", "near"), ("near", "far"), ("near", "side")]
        lines = [{"from": a, "to": b, **short} for a, b in ends]
        if self.chance(0.7):
            lines[1]["limit"] = self.tight_limit([each for each in members if each["bus"] == "far"])
        return {"kv": 0.4, "slack": "substation", "lines": lines}

    def charges(self, has_key):
        charges, fee = [], self.between(0.04, 0.12)
        if has_fee := self.chance(0.5):
            rates = self.sometimes(0.5, shared=fee * self.between(0.2, 0.8))
            rates |= self.sometimes(0.15, export=self.between(0.005, 0.02))
            charges.append({"kind": "energy_fee", "import": fee, **rates})
        if self.chance(0.4):
            period, price = self.pick(*[("month", self.between(1, 5))] * 2, ("day", 0.15))
            at = self.pick("meter", "meter", "community")
            least = self.sometimes(0.35, minimum=2.5 if at == "meter" else 1.0 * self.homes)
            peak = {"kind": "peak_charge", "price": price, "period": period, "at": at}
            charges.append(peak | least)
        if self.chance(0.3):
            charges.append({"kind": "standing_charge", "per_day": self.between(0.1, 0.5)})
        if self.chance(0.25):
            rate = self.between(0.02, 0.11)
            if has_fee and self.chance(0.75):
                rate = charges[0].get("shared", fee) * self.between(0.3, 0.95)
            charges.append({"kind": "sharing_premium", "rate": rate})
        taxed = [charge["kind"] for charge in charges if charge["kind"] in TAXED]
        if self.chance(0.35) and (has_key or taxed):
            items = {} if has_key else {"items": taxed}
            charges.append({"kind": "vat", "rate": self.pick(0.06, 0.1, 0.2), **items})
        return charges

    def market(self):
        market = {}
        if self.chance(0.55):
            key = self.pick(*["pro_rata"] * 7, "static", "multi_round", "hybrid")
            price = self.pick("mid_market", self.between(self.sell, self.buy.min()))
            market["sharing"] = {"key": key, "price": price}
        return market | {"charges": self.charges(has_key=bool(market))}

    def scenario(self):
        own_tariffs = self.chance(0.3)
        for _ in range(self.homes):
            self.home(own_tariffs)
        self.shared_plant()
        self.utility()
        time = {"step": f"{self.step}h", "days": self.days, "start": self.start.isoformat()}
        network = {"network": self.network()} if self.chance(0.2) else {}
        return {"time": time, "market": self.market(), **network, "agents": self.agents}


def plain(value):
    """With lists for arrays, and numbers of four decimals."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    if isinstance(value, list):
        return [plain(each) for each in value]
    return round(value, 4) if isinstance(value, float) else value


def draw(seed):
    return plain(Mix(seed).scenario())


def features(scenario):
    agents, time, market = scenario["agents"], scenario["time"], scenario["market"]
    devices = [device for agent in agents for device in agent["devices"]]
    charges = {charge["kind"]: charge for charge in market["charges"]}
    homes = sum(agent["kind"] == "household" for agent in agents)
    grid = next(device for device in devices if device["kind"] == "grid")
    fee, peak = charges.get("energy_fee", {}), charges.get("peak_charge", {})
    premium = charges.get("sharing_premium", {}).get("rate", 0)
    lines = scenario.get("network", {}).get("lines", [])
    start = datetime.date.fromisoformat(time["start"])

    def stated(field, among):
        return any(field in each for each in among)

    has = {
        {1: "1 day", 2: "2 days"}.get(time["days"], "3 to 7 days"): True,
        "two months": (start + datetime.timedelta(time["days"] - 1)).month != start.month,
        "many homes": homes >= MANY_HOMES,
        "flat price": len(set(grid["buy"])) == 1,
        "tight tie": grid["max_import"] < 30 * homes,
        "community store": any(agent["kind"] == "storage" for agent in agents),
        "on/off unit": stated("can_stop", devices),
        "min_charge": stated("min_charge", devices),
        "vehicle to grid": stated("max_discharge", (d for d in devices if d["kind"] == "ev")),
        "no grid charging": stated("grid_charging", devices),
        "fuse": stated("connection", agents),
        "inverter": stated("inverter", agents),
        "own tariff": stated("tariff", agents),
        "network": lines,
        "line limit": stated("limit", lines),
        "no charges": not charges,
        "shared rate": "shared" in fee,
        "net rebate": premium > fee.get("shared", fee.get("import", 0)),
        f"peak by {peak.get('period')}": peak,
        f"peak at {peak.get('at')}": peak,
        f"key {market.get('sharing', {}).get('key')}": "sharing" in market,
    }
    kinds = {device["kind"] for device in devices} - {"grid", "fixed_load"}
    return kinds | set(charges) | {name for name, present in has.items() if present}
