"""What forecasts cost on measured homes, beside references that share no code with the market.

    python benchmarks/forecasts.py DATA [--only home community time]

DATA holds `solar-home/home.csv` and `ausgrid-year/`. `home` is Haessig's solar home control bench.
The community's batteries and tariffs are stand-ins.
"""

import argparse
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd

import gridbazaar

HOME_START = "2011-11-29"
STARTS, DAYS = ("2012-08-06", "2012-11-05", "2013-02-04", "2013-05-06"), 14
CAPACITY, POWER, EFFICIENCY, SELL = 10.0, 5.0, 0.95, 0.05
TARIFFS = {"time of use": [0.09] * 7 + [0.16] * 7 + [0.3] * 6 + [0.16] * 2 + [0.09] * 2}
TARIFFS["flat"] = [0.2] * 24


def solar_home(data, forecast, delivery="meter", **clearing):
    file = str(data / "solar-home" / "home.csv")
    store = {"capacity": 8, "initial": 4, "max_charge": 16, "max_discharge": 16}
    devices = [
        {"kind": "fixed_load", "power": {"file": file, "column": "load"}},
        {"kind": "pv", "power": {"file": file, "column": "pv", "scale": 4 / 1.04}},
        {"kind": "battery", **store},
    ]
    grid = {"kind": "grid", "buy": {"daily": [0.1] * 6 + [0.2] * 18}, "max_import": 3}
    home = {"name": "home", "kind": "household", "forecast": forecast, "delivery": delivery}
    return {
        "time": {"step": "30min", "days": 30, "start": HOME_START, **clearing},
        "agents": [_utility(grid), home | {"devices": devices}],
    }


def home_table(data):
    week, month = ({"kind": "mean", "days": days} for days in (7, 31))
    often = {"intraday": "30min", "nowcast": True}
    cases = {
        "Known in advance": (None, {}),
        "Daily, on 7 days, keeping to the plan": (week, {"delivery": "plan"}),
        "Daily, on 7 days": (week, {}),
        "Each half-hour with nowcast, on 7 days": (week, often),
        "Each half-hour with nowcast, on 31 days": (month, often),
    }
    yield "Method", "Cost a day", "Unmet, kWh"
    for name, (forecast, options) in cases.items():
        run = gridbazaar.run(solar_home(data, forecast, **options)).require_converged()
        unmet = run.tables["unmet"]["energy"].sum() if "unmet" in run.tables else 0
        yield name, f"{run.total_cost / 30:.4f}", f"{unmet:.2f}"


def community(data, start, tariff, **clearing):
    """The first six homes have their PV doubled, and the first four have a battery."""
    store = {"kind": "battery", "capacity": CAPACITY, "initial": 0}
    store |= {"max_charge": POWER, "max_discharge": POWER}
    store |= {"charge_efficiency": EFFICIENCY, "discharge_efficiency": EFFICIENCY}
    grid = {"kind": "grid", "buy": {"daily": tariff}, "sell": SELL}
    agents = [_utility(grid | {"max_import": 200, "max_export": 200})]
    for place, name in enumerate(_measured(data, "load").columns):
        load, sun = (
            {"file": str(data / "ausgrid-year" / f"{what}_kwh.csv"), "column": name, "unit": "kWh"}
            for what in ("load", "pv")
        )
        devices = [{"kind": "fixed_load", "power": load}]
        devices += [{"kind": "pv", "power": sun | {"scale": 2}}] * (place < 6) + [store] * (
            place < 4
        )
        home = {"name": name, "kind": "household", "forecast": {"kind": "mean", "days": 7}}
        agents.append(home | {"devices": devices})
    return {"time": {"step": "1h", "days": DAYS, "start": start, **clearing}, "agents": agents}


def references(data, start, tariff):
    """The costs with no plan and with perfect foresight, with the meters netted in both."""
    load, sun = (_measured(data, what)[start:].to_numpy()[: 24 * DAYS] for what in ("load", "pv"))
    sun, buy = 2 * sun * (np.arange(8) < 6), np.tile(tariff, DAYS)
    net, held = load - sun, np.zeros(4)
    for row in net:
        taken = np.clip(-row[:4], -POWER, POWER)
        taken = np.clip(taken, -held * EFFICIENCY, (CAPACITY - held) / EFFICIENCY)
        held += np.where(taken > 0, taken * EFFICIENCY, taken / EFFICIENCY)
        row[:4] += taken
    total = net.sum(axis=1)
    no_plan = np.where(total > 0, buy, SELL) @ total
    charge, discharge = (cp.Variable(len(buy), bounds=[0, 4 * POWER]) for _ in range(2))
    energy = cp.cumsum(EFFICIENCY * charge - discharge / EFFICIENCY)
    total = (load - sun).sum(axis=1) + charge - discharge
    cost = cp.sum(cp.maximum(cp.multiply(buy, total), SELL * total))
    best = cp.Problem(cp.Minimize(cost), [energy >= 0, energy <= 4 * CAPACITY])
    return no_plan, best.solve(solver=cp.HIGHS)


def community_table(data):
    yield "Tariff", "Clearing", *STARTS
    methods = {"Daily": {}, "Hourly with nowcast": {"intraday": "1h", "nowcast": True}}
    for name, tariff in TARIFFS.items():
        known = {start: references(data, start, tariff) for start in STARTS}
        for method, clearing in methods.items():
            shares = [
                (none - gridbazaar.run(community(data, start, tariff, **clearing)).total_cost)
                / (none - best)
                for start, (none, best) in known.items()
            ]
            yield name, method, *(f"{share:.0%}" for share in shares)


def time_table(data):
    """From the scenario as written to its result, with the solvers loaded."""

    def seconds(**clearing):
        began = time.perf_counter()
        gridbazaar.run(community(data, STARTS[0], TARIFFS["time of use"], **clearing))
        return time.perf_counter() - began

    seconds()
    pairs = [(seconds(), seconds(intraday="1h", nowcast=True)) for _ in range(3)]
    daily, hourly = np.median(pairs, axis=0)
    yield "Daily, s", "Hourly, s", "Ratio"
    yield f"{daily:.2f}", f"{hourly:.2f}", f"{hourly / daily:.1f}"


def _utility(grid):
    return {"name": "utility", "kind": "utility", "devices": [grid]}


def _measured(data, what):
    return pd.read_csv(data / "ausgrid-year" / f"{what}_kwh.csv", index_col=0, parse_dates=True)


def main():
    tables = {"home": home_table, "community": community_table, "time": time_table}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=tables, default=tables)
    options = parser.parse_args()
    for name in options.only:
        for place, cells in enumerate(tables[name](options.data.resolve())):
            print(
                f"| {' | '.join(cells)} |" + f"\n{'|---' * len(cells)}|" * (not place), flush=True
            )
        print()


if __name__ == "__main__":
    main()
