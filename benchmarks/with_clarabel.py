"""The baseline that an expert would write: one cvxpy model, a matrix for each kind of device.

    python benchmarks/with_clarabel.py SCENARIO [GAP...]

Prints, as JSON, the cost and Clarabel's own time at each relative gap. Start times are relaxed.
"""

import json
import sys
from collections import defaultdict

import cvxpy as cp
import numpy as np
from scipy import sparse

import gridbazaar


def column(devices, field):
    """A row for each device, whether the field is a number or a series."""
    return np.array([np.atleast_1d(getattr(device, field)) for device in devices])


def bounded(devices, horizon):
    """Power between each device's limits, with a variable only where the two differ."""
    limits = [device.limits(horizon) for device in devices]
    lower, upper = (np.array([getattr(each, end) for each in limits]) for end in ("lower", "upper"))
    free = lower < upper
    moving = cp.Variable(int(free.sum()))
    placed = sparse.eye_array(free.size, format="csc")[:, free.ravel()] @ moving
    power = cp.reshape(placed, free.shape, order="C") + lower * ~free
    return power, [moving >= lower[free], moving <= upper[free]]


def fixed_loads(devices, horizon):
    return cp.Constant(column(devices, "power")), [], 0


def renewables(devices, horizon):
    return *bounded(devices, horizon), 0


def interruptibles(devices, horizon):
    power, constraints = bounded(devices, horizon)
    need = column(devices, "energy")[:, 0] / horizon.hours
    return power, constraints + [cp.sum(power[:, day], axis=1) == need for day in horizon.days], 0


def flexible_loads(devices, horizon):
    power, constraints = bounded(devices, horizon)
    nominal, gamma = column(devices, "nominal"), column(devices, "gamma")
    weight = column(devices, "alpha") * column(devices, "theta") * nominal
    cost = 0
    for exponent in np.unique(gamma):
        alike = (gamma == exponent) & (nominal > 0)
        cost += weight[alike] @ ((power[alike] / nominal[alike]) ** exponent - 1)
    return power, constraints, cost


def uninterruptibles(devices, horizon):
    starts = [np.sort(only) for device in devices for [only] in [device.runs(horizon).starts]]
    runs, discomfort = [], []
    for device, allowed in zip(devices, starts, strict=True):
        profile, shape = device.profile(horizon), (horizon.slots,) * 2
        offsets = list(-np.arange(len(profile)))
        runs.append(
            sparse.diags_array(list(profile), offsets=offsets, shape=shape).tocsc()[:, allowed]
        )
        discomfort.append(device.discomfort(device.runs(horizon), horizon)[allowed])
    share = cp.Variable(sum(map(len, starts)))
    once = sparse.block_diag([np.ones((1, len(allowed))) for allowed in starts]) @ share == 1
    power = cp.reshape(sparse.hstack(runs) @ share, (1, horizon.slots), order="C")
    return power, [share >= 0, once], np.concatenate(discomfort) @ share


def batteries(devices, horizon):
    charge, discharge, energy = (cp.Variable((len(devices), horizon.slots)) for _ in range(3))
    before = cp.hstack([column(devices, "initial"), energy[:, :-1]])
    kept = (1 - column(devices, "leakage")) ** horizon.hours
    inflow = cp.multiply(column(devices, "charge_efficiency"), charge) - cp.multiply(
        1 / column(devices, "discharge_efficiency"), discharge
    )
    constraints = [
        energy == cp.multiply(kept, before) + horizon.hours * inflow,
        energy >= np.array([device.dynamics(horizon).floor for device in devices]),
        energy <= column(devices, "capacity"),
        charge >= 0,
        charge <= column(devices, "max_charge"),
        discharge >= 0,
        discharge <= column(devices, "max_discharge"),
    ]
    return charge - discharge, constraints, cp.sum(column(devices, "wear").T @ discharge)


def loads_with_stores(devices, horizon):
    """Cars, heat pumps and tanks that only ever charge, and at any power."""
    stores = [device.dynamics(horizon) for device in devices]
    if any(store.max_discharge.any() or store.min_charge for store in stores):
        raise SystemExit("this baseline takes no feeding back, cooling or min_charge")
    power, constraints = bounded(devices, horizon)
    energy = cp.Variable((len(devices), horizon.slots))
    before = cp.hstack([column(stores, "initial"), energy[:, :-1]])
    inflow = cp.multiply(column(stores, "charge_gain"), power) - column(stores, "drain")
    constraints += [
        energy == cp.multiply(column(stores, "retention"), before) + horizon.hours * inflow,
        energy >= column(stores, "floor"),
        energy <= column(stores, "ceiling"),
    ]
    return power, constraints, 0


def grids(devices, horizon):
    bought, sold = (cp.Variable((len(devices), horizon.slots), nonneg=True) for _ in range(2))
    cost = (
        cp.multiply(column(devices, "buy"), bought)
        + cp.multiply(column(devices, "quadratic"), cp.square(bought))
        - cp.multiply(column(devices, "sell"), sold)
        + column(devices, "fixed")
    )
    limits = [bought <= column(devices, "max_import"), sold <= column(devices, "max_export")]
    return sold - bought, limits, cp.sum(cost)


MODELS = {
    "fixed_load": fixed_loads,
    "pv": renewables,
    "wind": renewables,
    "interruptible": interruptibles,
    "uninterruptible": uninterruptibles,
    "flexible_load": flexible_loads,
    "battery": batteries,
    "ev": loads_with_stores,
    "heat_pump": loads_with_stores,
    "water_heater": loads_with_stores,
    "grid": grids,
}


def by_kind(scenario, known):
    """The horizon and the devices of a scenario of one clearing."""
    loaded = gridbazaar.load_scenario(scenario)
    devices = defaultdict(list)
    for agent in loaded.agents:
        for device in agent.devices:
            devices[device.kind].append(device)
    if devices.keys() - known or loaded.setting.time.day_count > 1:
        raise SystemExit(f"this baseline takes one clearing of: {', '.join(known)}")
    return loaded.setting.horizon(0), devices


def central_problem(scenario):
    horizon, devices = by_kind(scenario, MODELS)
    powers, constraints, costs = zip(
        *(MODELS[kind](alike, horizon) for kind, alike in devices.items()), strict=True
    )
    balance = sum(cp.sum(power, axis=0) for power in powers) == 0
    rules = [balance, *(rule for own in constraints for rule in own)]
    return cp.Problem(cp.Minimize(horizon.hours * sum(costs)), rules)


def solved(problem, gap):
    tolerances = {"tol_gap_rel": gap, "tol_feas": min(gap, 1e-6)}
    problem.solve(solver=cp.CLARABEL, warm_start=False, **tolerances)
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        raise SystemExit(f"Clarabel ended with {problem.status}")
    return {"cost": problem.value, "seconds": problem.solver_stats.solve_time}


if __name__ == "__main__":
    model = central_problem(sys.argv[1])
    print(json.dumps([solved(model, float(gap)) for gap in sys.argv[2:] or ["1e-8"]]))
