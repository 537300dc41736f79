"""Seven-day islands cleared day by day, against perfect foresight.

    python benchmarks/islands.py [--cases 20] [--first SEED] [--mode mesa]

The weather and the loads are seeded stand-ins. The reference is one programme for the whole week,
written here for SciPy's HiGHS, and shares no code with the market.
"""

import argparse

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

import gridbazaar

DAYS, SLOTS = 7, 7 * 24
LOST_LOAD = 5.0
FAMILIES = ("diesel", "small diesel", "no diesel", "on/off diesel")


def island(family, seed):
    """A village of about 10 kW with PV, one to three batteries, and load that can be shed."""
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    hour = np.arange(SLOTS) % 24
    shape = 0.6 + 0.4 * np.exp(-(((hour - 8) / 2) ** 2)) + np.exp(-(((hour - 19) / 2.5) ** 2))
    demand = 10 * shape * rng.uniform(0.85, 1.15, SLOTS)
    # Dull days come in spells.
    clear = [rng.uniform(0.2, 1)]
    for _ in range(DAYS - 1):
        clear.append(np.clip(0.5 * clear[-1] + 0.5 * rng.uniform(-0.2, 1.5), 0.1, 1))
    sun = np.maximum(np.sin((hour - 5.5) / 13 * np.pi), 0) * np.repeat(clear, 24)
    daily = demand.sum() / DAYS
    sun *= rng.uniform(0.7, 1.5) * daily / (0.62 * 8.3) * rng.uniform(0.85, 1, SLOTS)
    stores = []
    for capacity in daily * rng.uniform(0.4, 3) * rng.dirichlet([4] * rng.integers(1, 4)):
        efficiency, power = rng.uniform(0.9, 0.97), capacity / rng.uniform(2, 4)
        stores.append(
            {
                "capacity": capacity,
                "max_charge": power,
                "max_discharge": power,
                "initial": capacity * rng.uniform(0.2, 0.7),
                "charge_efficiency": efficiency,
                "discharge_efficiency": efficiency,
                "wear": rng.choice([0, 0.02]),
            }
        )
    size = {"small diesel": 0.4, "no diesel": 0}.get(family, 1.1) * demand.max()
    unit = {"max": size, "linear": rng.uniform(0.25, 0.45), "min": 0, "fixed": 0}
    if family == "on/off diesel":
        unit |= {"min": 0.3 * size, "fixed": 0.05 * size, "can_stop": True}
    return {"demand": demand, "sun": sun, "stores": stores, "unit": unit}


def scenario(case, lookahead=1):
    def agent(name, kind, device, **fields):
        return {"name": name, "kind": kind, "devices": [{"kind": device, **fields}]}

    demand = case["demand"].tolist()
    agents = [
        agent("village", "household", "fixed_load", power=demand),
        agent("panels", "generator", "pv", power=case["sun"].tolist()),
        agent("shed", "contractor", "curtailment", max=demand, incentive=LOST_LOAD),
        *(agent(f"store-{n}", "storage", "battery", **s) for n, s in enumerate(case["stores"])),
    ]
    if case["unit"]["max"]:
        agents.append(agent("diesel", "generator", "generator", **case["unit"]))
    return {"time": {"step": "1h", "days": DAYS, "lookahead": lookahead}, "agents": agents}


def perfect_foresight(case):
    """The least cost of the week; with an on/off unit, a bound that is within 0.5% of it."""
    unit, same = case["unit"], sparse.eye_array(SLOTS)
    # Each column is a series: its upper bound and its cost. The fourth is the unit's state.
    columns = [(case["sun"], 0), (case["demand"], LOST_LOAD), (unit["max"], unit["linear"])]
    columns.append((1, unit["fixed"]))
    balance = {0: same, 1: same, 2: same}
    rows = [
        (balance, case["demand"], case["demand"]),
        ({2: same, 3: -unit["max"] * same}, -np.inf, 0),
        ({2: same, 3: -unit["min"] * same}, 0, np.inf),
    ]
    for store in case["stores"]:
        charge, discharge, held = range(len(columns), len(columns) + 3)
        columns += [(store["max_charge"], 0), (store["max_discharge"], store["wear"])]
        columns.append((store["capacity"], 0))
        balance |= {charge: -same, discharge: same}
        change = {
            held: same - sparse.eye_array(SLOTS, k=-1),
            charge: -store["charge_efficiency"] * same,
            discharge: same / store["discharge_efficiency"],
        }
        first, last = store["initial"] * np.eye(SLOTS)[[0, -1]]
        rows += [(change, first, first), ({held: same}, last, np.inf)]
    rules = [
        LinearConstraint(
            sparse.hstack([terms.get(column, 0 * same) for column in range(len(columns))]), *ends
        )
        for terms, *ends in rows
    ]
    upper, cost = (np.hstack([np.full(SLOTS, c[part]) for c in columns]) for part in (0, 1))
    whole = np.repeat(np.arange(len(columns)) == 3, SLOTS) * ("can_stop" in unit)
    options = {"mip_rel_gap": 5e-3, "time_limit": 60}
    found = milp(
        cost, constraints=rules, integrality=whole, bounds=Bounds(0, upper), options=options
    )
    return found.mip_dual_bound if whole.any() else found.fun


def wasted_sun(case, result):
    """The spilled energy that a battery could have taken and kept, as a share of the demand.

    Sun that is spilled before a battery fills anyway is no loss. Nor is any after the last slot in
    which something was paid for, since nothing later could have used it.
    """
    power = result.schedules.pivot_table("power", "slot", "agent", aggfunc="sum")
    held = result.tables["states"].query("state == 'energy'").pivot_table("value", "slot", "agent")
    spilled = case["sun"] + power["panels"].to_numpy()
    paid = np.flatnonzero(power.filter(["diesel", "shed"]).sum(axis=1) < -1e-2)
    end, wasted = paid.max(initial=0), 0.0
    for number, store in enumerate(case["stores"]):
        name = f"store-{number}"
        room, spare = store["capacity"] - held[name].to_numpy(), store["max_charge"] - power[name]
        for slot in range(end):
            until = paid[np.searchsorted(paid, slot)] + 1
            taken = max(min(spilled[slot], spare[slot], room[slot:until].min()), 0)
            room[slot:until] -= taken
            spilled[slot] -= taken
            wasted += taken
    return wasted / case["demand"].sum()


def measure(family, seed, mode="mesa"):
    """The market's cost, the reference's, and the wasted sun. NaN if it does not clear."""
    case = island(family, seed)
    result = gridbazaar.run(scenario(case), mode)
    if not result.converged:
        return np.nan, np.nan, np.nan
    return result.total_cost, perfect_foresight(case), wasted_sun(case, result)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--first", type=int, default=3000, help="the seed of the first case")
    parser.add_argument("--mode", default="mesa")
    parser.add_argument("--family", action="append", choices=FAMILIES)
    asked = parser.parse_args()
    print("| Family | Cleared | All weeks together | Mean | Median | Worst | Most sun wasted |")
    for family in asked.family or FAMILIES:
        seeds = range(asked.first, asked.first + asked.cases)
        found = np.array([measure(family, seed, asked.mode) for seed in seeds])
        cost, best, wasted = found[np.isfinite(found[:, 0])].T
        # A sunny week may cost nothing, so the excess is a share of 1 currency unit at the least.
        over = (cost - best) / np.maximum(best, 1)
        figures = (
            cost.sum() / best.sum() - 1,
            over.mean(),
            np.median(over),
            over.max(),
            wasted.max(),
        )
        shares = " | ".join(f"{share:.2%}" for share in figures)
        print(f"| {family} | {len(cost)} of {asked.cases} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
