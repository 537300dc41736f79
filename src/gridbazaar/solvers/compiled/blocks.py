"""Each built-in device as blocks of numbers, and the plan that their values stand for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gridbazaar.common.arrays import Array, Indices
from gridbazaar.devices.base import Device, Plan, remembered
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.heating import HeatPump, WaterHeater
from gridbazaar.devices.interruptible import Interruptible
from gridbazaar.devices.loads import (
    Curtailment,
    DemandResponse,
    ElasticLoad,
    FixedLoad,
    FlexibleLoad,
)
from gridbazaar.devices.renewables import PV, Wind
from gridbazaar.devices.storage import Battery, Storage
from gridbazaar.devices.uninterruptible import Uninterruptible
from gridbazaar.devices.vehicle import Vehicle
from gridbazaar.solvers.compiled.layout import (
    CHARGE,
    COMFORT,
    DISCHARGE,
    OWED,
    PLAIN,
    RUN,
    STORED,
    TASK,
)
from gridbazaar.time.horizon import Horizon

_ROUNDING = 1e-9


class Block(NamedTuple):
    """See `layout` for what the fields mean to each kind."""

    lower: Array | float
    upper: Array | float
    linear: Array | float = 0.0
    shape: Array | float = 0.0
    kind: int = PLAIN
    factor: float = 0.0
    amount: float = 0.0
    behind: int = 0


class Translation(NamedTuple):
    blocks: Callable[[Any, Horizon], Sequence[Block]]
    plan: Callable[[Any, Horizon, Array], Plan]
    """From the values of the device's blocks."""


Blocks: TypeAlias = list[Block]


def _costless(device: Device, horizon: Horizon) -> Blocks:
    limits = device.limits(horizon)
    assert limits is not None
    return [Block(limits.lower, limits.upper)]


def _costless_plan(device: Device, horizon: Horizon, values: Array) -> Plan:
    return Plan(values[0], horizon.zeros())


def _response_plan(response: DemandResponse, horizon: Horizon, values: Array) -> Plan:
    constants = response.formulate(horizon)
    return Plan(values[0], constants.cost, constants.states)


def _curtailment(device: Curtailment, horizon: Horizon) -> Blocks:
    limits = device.limits(horizon)
    return [Block(limits.lower, limits.upper, -device.incentive)]


def _elastic(load: ElasticLoad, horizon: Horizon) -> Blocks:
    limits = load.limits(horizon)
    return [Block(limits.lower, limits.upper, -load.k2 * (1 - load.theta), -load.k1)]


def _costed_plan(device: Device, horizon: Horizon, values: Array) -> Plan:
    power = values.sum(axis=0)
    return Plan(power, device.incurred(Plan(power, horizon.zeros()), horizon))


def _grid(grid: Grid, horizon: Horizon) -> Blocks:
    bands = grid.bands(horizon)
    return [
        Block(b.lower, b.upper, 0.0 if b.price is None else b.price, b.quadratic) for b in bands
    ]


def _grid_plan(grid: Grid, horizon: Horizon, values: Array) -> Plan:
    """Each flow has its own cost, for until it has a direction it may do both."""
    flows = (half.sum(axis=0) for half in np.split(values, 2))
    costs = [grid.incurred(Plan(flow, horizon.zeros()), horizon) for flow in flows]
    return Plan(values.sum(axis=0), costs[0] + costs[1] - grid.fixed)


def _flexible(load: FlexibleLoad, horizon: Horizon) -> Blocks:
    limits, benefit = load.limits(horizon), -load.alpha * load.theta * load.gamma
    if not benefit:
        return _costless(load, horizon)
    return [Block(limits.lower, limits.upper, 0.0, load.nominal, COMFORT, load.gamma, benefit)]


def _interruptible(task: Interruptible, horizon: Horizon) -> Blocks:
    limits = task.limits(horizon)
    lower, upper, totals = limits.lower, limits.upper, []
    for occurrence, _, total in task.needs(horizon):
        slots = occurrence.here
        # With no room to spare there is no interior to search, and only one answer.
        if upper[slots].sum() - total <= _ROUNDING * total:
            lower[slots] = upper[slots]
        elif total - lower[slots].sum() <= _ROUNDING * total:
            upper[slots] = lower[slots]
        else:
            totals.append((slots, total - lower[slots] @ (lower == upper)[slots]))
    return _with_totals(Block(lower, upper, kind=TASK), totals, horizon, reach=0)


def _interruptible_plan(task: Interruptible, horizon: Horizon, values: Array) -> Plan:
    return Plan(values.sum(axis=0), horizon.zeros(), task.states(horizon))


def _uninterruptible(run: Uninterruptible, horizon: Horizon) -> Blocks:
    if run.decided is not None:
        power = run.started(run.decided, horizon).power
        return [Block(power, power)]
    runs, profile, shape = run.runs(horizon), run.profile(horizon), horizon.zeros()
    shape[: len(profile)] = profile[: horizon.slots] / run.power
    # The total already bounds each start, so its own bound is kept out of the way.
    upper = horizon.zeros()
    for slots in runs.starts:
        upper[slots] = 1.1 * run.power
    starts = Block(0.0, upper, run.discomfort(runs, horizon) / run.power, shape, RUN)
    totals = [(slots, run.power) for slots in runs.starts]
    blocks = _with_totals(starts, totals, horizon, reach=len(profile) - 1) if totals else []
    return [*blocks, Block(runs.fixed, runs.fixed)]


def _uninterruptible_plan(run: Uninterruptible, horizon: Horizon, values: Array) -> Plan:
    start = values[:-1].sum(axis=0) / run.power if run.decided is None else run.decided
    return run.started(start, horizon)


def _with_totals(
    block: Block, totals: Sequence[tuple[Indices, float]], horizon: Horizon, reach: int
) -> Blocks:
    """`block` and its totals, each over some slots. A value acts for `reach` further slots.

    A window that wraps around a typical day encloses the others, so it gets a block of its own.
    """
    if not totals:
        return [Block(block.lower, block.upper)]
    ends = [min(int(slots.max()) + reach, horizon.slots - 1) for slots, _ in totals]
    if any(end >= slots.min() for end, (slots, _) in zip(ends, totals[1:], strict=False)):
        inside = np.isin(np.arange(horizon.slots), totals[-1][0])
        rest, last = (
            block._replace(
                lower=np.where(mask, block.lower, 0.0), upper=np.where(mask, block.upper, 0.0)
            )
            for mask in (~inside, inside)
        )
        return [
            *_with_totals(rest, totals[:-1], horizon, reach),
            *_with_totals(last, totals[-1:], horizon, reach),
        ]
    marks = horizon.zeros()
    marks[ends] = [total for _, total in totals]
    return [block, Block(0.0, 0.0, shape=marks)]


def _storage(device: Storage, horizon: Horizon) -> Blocks:
    store, hours = device.dynamics(horizon), horizon.hours
    charge, most_out = device.flows(store)
    if len(filled := device.topped_up()):
        store = store._replace(floor=store.floor.copy())
        store.floor[filled] = store.ceiling[filled]
    discharge = Block(0.0, most_out, store.wear + store.haste, 1 / store.discharge_gain, DISCHARGE)
    if store.cools:
        discharge = Block(-most_out, 0.0, 0.0, -1 / store.discharge_gain, DISCHARGE)
    floor, ceiling = store.floor / hours, store.ceiling / hours
    worth = horizon.zeros()
    worth[-1], owed = store.end_value, []
    for energy, value in store.end_bands:
        most = horizon.zeros()
        most[-1] = energy / hours
        floor = floor + most
        owed.append(Block(0.0, most, value, kind=OWED))
        floor[-1] = min(floor[-1], ceiling[-1])
    return [
        Block(charge.lower, charge.upper, 0.0, store.charge_gain, CHARGE),
        discharge,
        Block(floor, ceiling, -worth, store.drain, STORED, store.retention, store.initial / hours),
        *owed,
    ]


def _storage_plan(device: Storage, horizon: Horizon, values: Array) -> Plan:
    charge, discharge, stored, *owed = values
    stored = stored - sum(owed) if owed else stored
    cost = device.incurred(Plan(-discharge, horizon.zeros()), horizon)
    states = device.states(stored * horizon.hours, device.dynamics(horizon), horizon)
    return Plan(charge - discharge, cost, states)


TRANSLATIONS: dict[type[Device], Translation] = {
    FixedLoad: Translation(_costless, _costless_plan),
    DemandResponse: Translation(_costless, _response_plan),
    PV: Translation(_costless, _costless_plan),
    Wind: Translation(_costless, _costless_plan),
    Curtailment: Translation(_curtailment, _costed_plan),
    ElasticLoad: Translation(_elastic, _costed_plan),
    Grid: Translation(_grid, _grid_plan),
    FlexibleLoad: Translation(_flexible, _costed_plan),
    Interruptible: Translation(_interruptible, _interruptible_plan),
    Uninterruptible: Translation(_uninterruptible, _uninterruptible_plan),
    Battery: Translation(_storage, _storage_plan),
    Vehicle: Translation(_storage, _storage_plan),
    HeatPump: Translation(_storage, _storage_plan),
    WaterHeater: Translation(_storage, _storage_plan),
}
"""By exact type: a subclass may have changed anything."""


def _translated(device: Device, horizon: Horizon) -> Sequence[Block]:
    return TRANSLATIONS[type(device)].blocks(device, horizon)


_recalled = remembered(_translated)


def blocks_of(device: Device, horizon: Horizon) -> Sequence[Block]:
    """The market, the baselines and the bound all ask. A fleet's blocks are too large to keep."""
    is_kept = device.decided is None and len(horizon.shape) == 1
    return (_recalled if is_kept else _translated)(device, horizon)
