"""Days in turn: what a warm start saves over a week, and how memory grows over a year.

python benchmarks/days.py week [FOLDER]    FOLDER has load_kw.csv and pv_kw.csv; else generated
python benchmarks/days.py year
"""

import argparse
import gc
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil

from gridbazaar import MarketModel, load_scenario
from gridbazaar.agents.operator import Operator

TARIFF = [0.09] * 7 + [0.16] * 7 + [0.3] * 6 + [0.16] * 2 + [0.09] * 2


def battery(capacity, power, wear):
    limits = {"max_charge": power, "max_discharge": power, "initial": capacity / 2}
    losses = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95, "wear": wear}
    return {"kind": "battery", "capacity": capacity, **limits, **losses}


def community(timing, loads, panels):
    """A third of the homes have only a load, a third PV too, and a third a battery as well."""
    count = len(loads)
    tie = {"buy": {"daily": TARIFF}, "sell": 0.05, "quadratic": 0.08 / count}
    tie |= {"kind": "grid", "max_import": 4 * count, "max_export": count}
    agents = [
        {"name": "utility", "kind": "utility", "devices": [tie]},
        {"name": "store", "kind": "storage", "devices": [battery(count, count / 4, 0.01)]},
    ]
    for number, (load, pv) in enumerate(zip(loads, panels, strict=True)):
        owned = [{"kind": "fixed_load", "power": load}, {"kind": "pv", "power": pv}]
        owned.append(battery(6 + number % 7, 3, 0.02))
        agents.append(
            {"name": f"{number}", "kind": "household", "devices": owned[: 1 + number % 3]}
        )
    return load_scenario({"time": timing, "agents": agents})


def generated(days, homes):
    load, pv = {"generate": "household", "scale": 0.6}, {"generate": "solar", "scale": 3}
    return community({"step": "30min", "days": days}, [load] * homes, [pv] * homes)


def measured(folder):
    load, pv = (pd.read_csv(folder / f"{name}_kw.csv", index_col=0) for name in ("load", "pv"))
    timing = {"step": "30min", "days": len(load) // 48, "start": load.index[0]}
    return community(timing, load.T.to_numpy(), 2 * pv[load.columns].T.to_numpy())


def cleared(scenario):
    model = MarketModel(scenario, collect_agents=False)
    model.run_model()
    return model.result().require_converged()


def week(folder):
    scenario = measured(folder) if folder else generated(7, 161)
    warm = cleared(scenario)
    with mock.patch.object(Operator, "_opening", return_value=None):
        cold = cleared(scenario)
    rounds = {name: r.rounds.groupby("day").size() for name, r in (("warm", warm), ("cold", cold))}
    print(pd.DataFrame(rounds).T.assign(later_days=lambda days: days.iloc[:, 1:].sum(axis=1)))
    print(f"total cost: warm {warm.total_cost:.3f}, cold {cold.total_cost:.3f}")
    power = warm.schedules.query("agent == 'store'")["power"].to_numpy()
    energy = warm.tables["states"].query("agent == 'store'")["value"].to_numpy()
    slip = np.diff(energy) - 0.5 * np.where(power > 0, 0.95 * power, power / 0.95)[1:]
    print(f"the store at each midnight, kWh: {energy[47::48].round(1)}")
    print(f"the largest slip in its charge, kWh: {np.abs(slip).max():.1e}")


def year():
    model, process = MarketModel(generated(365, 12), collect_agents=False), psutil.Process()
    started = time.perf_counter()
    while model.running:
        model.run_day()
        if model.day in (5, 30, 90, 180, 270, 365):
            gc.collect()
            memory, seconds = process.memory_info().rss / 1e6, time.perf_counter() - started
            rounds = len(model.operator.rounds)
            print(f"day {model.day:3}: {memory:6.1f} MB, {rounds:6} rounds, {seconds:4.0f} s")
    print(model.result())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["week", "year"])
    parser.add_argument("folder", nargs="?", type=Path)
    arguments = parser.parse_args()
    week(arguments.folder) if arguments.figure == "week" else year()
