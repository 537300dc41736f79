"""Time one day of very many generated homes under a tree of aggregators, in one process.

    python benchmarks/million.py [--homes 1000000] [--areas 100] [--slots 24]

The homes are 3,000 different ones, repeated, and each is solved and billed by itself. A third have
a load, a third also have PV, and a third have PV and a battery. Ten areas make a district, and
every other district has a connection that its PV can fill.
"""

import argparse
import os
import random
import resource
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gridbazaar

AREAS_IN_A_DISTRICT = 10
DIFFERENT = 3000
LOAD = {"kind": "fixed_load", "power": {"generate": "household", "scale": {"uniform": [0.4, 0.8]}}}
PV = {"kind": "pv", "power": {"generate": "solar", "scale": {"uniform": [3, 7]}}}
BATTERY = {
    "kind": "battery",
    "capacity": 8,
    "max_charge": 3,
    "max_discharge": 3,
    "initial": 2,
    "charge_efficiency": 0.95,
    "discharge_efficiency": 0.95,
    "wear": 0.02,
}
KINDS = {"plain": [LOAD], "solar": [LOAD, PV], "stored": [LOAD, PV, BATTERY]}


def different_homes(count, axis):
    """The devices of each, with its series written out."""
    groups = [
        {"name": kind, "kind": "household", "count": count // len(KINDS), "devices": devices}
        for kind, devices in KINDS.items()
    ]
    drawn = gridbazaar.load_scenario({"version": 1, "seed": 1, "time": axis, "agents": groups})
    homes = [
        [
            written | {"power": device.power.tolist()} if "power" in written else written
            for written, device in zip(KINDS[home.name.split("-")[0]], home.devices, strict=True)
        ]
        for home in drawn.participants
    ]
    random.Random(1).shuffle(homes)
    return homes


def scenario(homes, areas, slots):
    axis = {"step": f"{1440 // slots}min", "slots": slots, "start": "2025-06-02T00:00"}
    prices = {"evening": {"value": 0.38, "window": "17:00-21:00"}, "day": 0.24}
    limits = {"max_import": 3 * homes, "max_export": homes}
    grid = {"kind": "grid", "buy": {"periods": prices}, "sell": 0.07, **limits}
    agents = [{"name": "utility", "kind": "utility", "devices": [grid]}]
    for district in range(-(-areas // AREAS_IN_A_DISTRICT)):
        limit = {"max_export": 0.3 * homes / areas * AREAS_IN_A_DISTRICT}
        connection = {"connection": limit} if district % 2 else {}
        agents.append({"name": f"district-{district}", "kind": "aggregator", **connection})
    for area in range(areas):
        above = f"district-{area // AREAS_IN_A_DISTRICT}"
        agents.append({"name": f"area-{area}", "kind": "aggregator", "under": above})
    for place, devices in enumerate(different_homes(DIFFERENT, axis)):
        home = {"name": f"home-{place}", "kind": "household", "under": f"area-{place % areas}"}
        agents.append(home | {"count": len(range(place, homes, DIFFERENT)), "devices": devices})
    return {"version": 1, "name": "million", "time": axis, "agents": agents}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--homes", type=int, default=1_000_000)
    parser.add_argument("--areas", type=int, default=100)
    parser.add_argument("--slots", type=int, default=24)
    options = parser.parse_args()
    began = time.perf_counter()
    result = gridbazaar.run(scenario(options.homes, options.areas, options.slots))
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    summary = result.summary
    print(f"{len(result.bills)} bills, {summary['status']} in {summary['rounds']} rounds")
    print(f"{seconds:.0f} s, {peak:.1f} GiB, gap {summary.get('gap')}")


if __name__ == "__main__":
    main()
