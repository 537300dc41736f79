"""The same homes in PyPSA, solved by HiGHS.

    python benchmarks/with_pypsa.py HOMES.json

It needs nothing of gridbazaar, so PyPSA can have an environment of its own. `compare.py` writes
the file. Prints, as JSON, the cost and the time that `optimize` took.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa


def network_of(hours, slots, devices):
    network = pypsa.Network()
    network.set_snapshots(range(slots))
    network.snapshot_weightings *= hours
    network.add("Bus", "market")

    def add(component, label, rows, fields):
        if rows:
            table = pd.DataFrame(map(fields, rows)).rename(lambda number: f"{label} {number}")
            columns = {
                field: pd.DataFrame(dict(values.items())) if np.ndim(values.iloc[0]) else values
                for field, values in table.items()
            }
            network.add(component, table.index, bus="market", **columns)

    add("Load", "load", devices.get("fixed_load"), lambda load: {"p_set": load["power"]})
    add("Generator", "pv", devices.get("pv"), lambda pv: {"p_nom": 1, "p_max_pu": pv["power"]})
    add("Generator", "import", devices.get("grid"), imports)
    add("Generator", "export", devices.get("grid"), exports)
    add("StorageUnit", "battery", devices.get("battery"), lambda each: storage(each, hours))
    return network


def imports(grid):
    return {
        "p_nom": 1,
        "p_max_pu": grid["max_import"],
        "marginal_cost": grid["buy"],
        "marginal_cost_quadratic": grid["quadratic"],
    }


def exports(grid):
    least = np.negative(grid["max_export"])
    return {"p_nom": 1, "p_max_pu": 0, "p_min_pu": least, "marginal_cost": grid["sell"]}


def storage(battery, hours):
    return {
        "p_nom": 1,
        "p_max_pu": battery["max_discharge"],
        "p_min_pu": -battery["max_charge"],
        "max_hours": battery["capacity"],
        "efficiency_store": battery["charge_efficiency"],
        "efficiency_dispatch": battery["discharge_efficiency"],
        "standing_loss": battery["leakage"],
        # PyPSA lets nothing leak in the first step.
        "state_of_charge_initial": battery["initial"] * (1 - battery["leakage"]) ** hours,
        "marginal_cost": battery["wear"],
    }


def optimised(network, batteries):
    def keep_floors(network, snapshots):
        if batteries:
            energy = network.model["StorageUnit-state_of_charge"]
            floors = np.array([battery["floor"] for battery in batteries]).T
            energy.lower = energy.lower.copy(data=floors)

    began = time.perf_counter()
    _, ending = network.optimize(solver_name="highs", extra_functionality=keep_floors)
    if ending != "optimal":
        raise SystemExit(f"HiGHS ended with {ending}")
    return {"cost": float(network.objective), "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    homes = json.loads(Path(sys.argv[1]).read_text())
    answer = optimised(network_of(**homes), homes["devices"].get("battery"))
    print(f"\n{json.dumps(answer)}")
