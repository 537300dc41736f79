"""Relaxing the needs of an agent's stores until they fit within the limits that they share.

Each store has already given up what it could not do alone. A fuse can leave them less than that.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridbazaar.common.arrays import largest
from gridbazaar.common.errors import InfeasibleError
from gridbazaar.devices.base import Device, Formulation, cp
from gridbazaar.devices.dynamics import spare_share
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.devices.reach import charging_choices
from gridbazaar.devices.shared_limits import (
    LimitedDevices,
    limits_among,
    limits_of,
    summed,
    with_limits,
)
from gridbazaar.devices.storage import Storage
from gridbazaar.protocols.messages import ENERGY, local_quote
from gridbazaar.solvers.compiled.response import CompiledResponse
from gridbazaar.time.horizon import Horizon

# As shares of a store's size.
_NOISE, _ROOM, _SLACK = 1e-8, 1e-7, 1e-5
# What it costs to change a slot's choice, as a share of the least energy charged in a slot.
_CHANGE = 1e-4
_SEARCH = {"mip_max_nodes": 200, "mip_rel_gap": 0.01, "mip_feasibility_tolerance": 1e-9}


def within_limits(devices: Sequence[Device], horizon: Horizon) -> tuple[Device, ...]:
    """The devices, with their needs cut by as little as their shared limits allow."""
    if not limits_of(devices):
        return tuple(devices)
    given, devices = devices, [_afresh(device) for device in devices]
    if not (groups := limits_among(devices, horizon)):
        # Choices that keep a limit from binding may fit only the needs that it had cut.
        pairs = zip(given, devices, strict=True)
        return tuple(fresh if old.decided is None else old for old, fresh in pairs)
    if not horizon.ends_run:
        devices = _with_spare_shares(devices, groups, horizon)
    if any(device.has_integer_choices for device in devices):
        devices = [_with_headroom(place, devices, groups, horizon) for place in range(len(devices))]
    if _surely_fit(devices, horizon):
        return tuple(devices)
    return _relaxed(devices, horizon)


def forecast_within_limits(
    forecast: Sequence[Device], truth: Sequence[Device], horizon: Horizon
) -> tuple[Device, ...]:
    """As `within_limits`, for a forecast. A limit that it cannot meet is widened until it can."""
    if not (limits := {limit.name: limit for limit in limits_of(truth)}):
        return tuple(forecast)
    forecast = with_limits(forecast, limits_of(truth))
    for limit, _, bounds in limits_among(forecast, horizon):
        lower, upper = np.minimum(limit.lower, bounds.upper), np.maximum(limit.upper, bounds.lower)
        limits[limit.name] = limit.model_copy(update={"lower": lower, "upper": upper})
    forecast = with_limits(forecast, tuple(limits.values()))
    if horizon.is_live and _may_not_fit_whole(forecast, horizon):
        forecast = _with_least_overrun(forecast, horizon, whole=True)
    try:
        return within_limits(forecast, horizon)
    except InfeasibleError:
        return within_limits(_with_least_overrun(forecast, horizon), horizon)


def _may_not_fit_whole(devices: Sequence[Device], horizon: Horizon) -> bool:
    """Whether appliances at their nominal times break the connection, with no help from stores."""
    running = [device for device in devices if not device.relaxable_store()]
    outer = next((limit for limit in limits_of(devices) if limit.whole), None)
    if outer is None or not any(device.has_integer_choices for device in running):
        return False
    powers = [device.baseline(horizon) for device in running]
    return bool((sum((power for power in powers if power is not None), 0.0) > outer.upper).any())


def _with_least_overrun(
    devices: Sequence[Device], horizon: Horizon, *, whole: bool = False
) -> tuple[Device, ...]:
    """With the connection widened as little and as evenly as can be. Stores' needs give way."""
    inner = tuple(limit for limit in limits_of(devices) if not limit.whole)
    outer = next((limit for limit in limits_of(devices) if limit.whole), None)
    firm = [
        d for d in with_limits(devices, inner) if not (d.relaxable_store() and d.role == "load")
    ]
    if outer is None or not firm:
        return tuple(devices)
    portfolio, excess = Portfolio(firm, horizon), cp.Variable((2, horizon.slots), nonneg=True)
    net, size = portfolio.taken[ENERGY], largest(summed([d.limits(horizon) for d in firm], horizon))
    within = [
        sign * (net - bound) <= excess[side]
        for side, (sign, bound) in enumerate([(-1, outer.lower), (1, outer.upper)])
        if np.isfinite(bound).all()
    ]
    constraints = [*portfolio.constraints, *within]
    if whole:
        constraints += [one == cp.Variable(one.shape, boolean=True) for one in portfolio.choices]
    evenly = cp.max(excess) if whole else cp.sum_squares(excess) / size
    problem = cp.Problem(cp.Minimize(cp.sum(excess) + evenly), constraints)
    with suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
        problem.solve(**{"solver": cp.HIGHS, **_SEARCH} if whole else {"solver": cp.CLARABEL})
    if excess.value is None or excess.value.max() <= _ROOM * size:
        return tuple(devices)
    below, above = excess.value + _SLACK * excess.value.max()
    widened = outer.model_copy(update={"lower": outer.lower - below, "upper": outer.upper + above})
    return with_limits(devices, (widened, *inner))


def _afresh(device: Device) -> Device:
    stale = (store := device.relaxable_store()) and store.relaxed is not None
    return device.model_copy(update={"relaxed": None}) if stale else device


def _with_spare_shares(
    devices: Sequence[Device], groups: list[LimitedDevices], horizon: Horizon
) -> list[Device]:
    """Each store learns how much of its power the tightest of its limits leaves it."""
    shares: dict[int, float] = {}
    for limit, members, _ in groups:
        stores = [place for place in members if devices[place].relaxable_store() is devices[place]]
        rest = [devices[place].limits(horizon) for place in sorted(members - {*stores})]
        wanted = summed([devices[place].limits(horizon) for place in sorted(stores)], horizon)[1]
        share = spare_share(limit.upper - summed(rest, horizon)[0], wanted)
        shares |= {place: min(share, shares.get(place, share)) for place in stores}
    return [
        device.model_copy(update={"spare": shares[place]}) if place in shares else device
        for place, device in enumerate(devices)
    ]


def _with_headroom(
    place: int, devices: Sequence[Device], groups: list[LimitedDevices], horizon: Horizon
) -> Device:
    """A store with a least power must know where the others leave it less than that."""
    device: Storage | None = devices[place].relaxable_store()
    if not (device and device.has_integer_choices):
        return devices[place]
    store = device.wanted(horizon)
    most = store.max_charge
    for group in groups:
        if place in group.members:
            others = [devices[other].limits(horizon) for other in sorted(group.members - {place})]
            most = np.minimum(most, group.limit.upper - summed(others, horizon)[0])
    most = np.where(most < store.least_charge, 0.0, most)
    return device.relaxed_to(store._replace(max_charge=most))


def _surely_fit(devices: Sequence[Device], horizon: Horizon) -> bool:
    """Whether the compiled solver finds a schedule, which takes a hundredth of the time."""
    if not CompiledResponse.covers(devices, horizon):
        return False
    quote = local_quote(horizon.full(1.0), horizon.zeros(), horizon.full(1.0))
    return CompiledResponse(devices, horizon).solve(quote) is not None


def _relaxed(devices: Sequence[Device], horizon: Horizon) -> tuple[Device, ...]:
    """One linear program finds the least total by which the stores must leave their bounds.

    A store that has chosen when to charge at its least power chooses again, changing few slots.
    """
    # A drain is given up only as a last resort, and then as late as possible.
    weights = 2.0 * horizon.hours * np.arange(2 * horizon.slots, horizon.slots, -1)
    linear = cp.Problem(cp.Minimize(0), Portfolio(devices, horizon).constraints).is_lp()
    parts: list[Formulation] = []
    slacks, switches, whole, missed = {}, {}, [], cp.Constant(0)
    for place, given in enumerate(devices):
        if not (device := given.relaxable_store()):
            parts.append(given.formulate(horizon))
            continue
        store = device.dynamics(horizon)
        empty = 0.0 if store.empty is None else np.minimum(store.empty, store.initial)
        spare = store.floor - np.clip(empty, 0, store.floor)
        most = [
            spare,
            store.cools * store.ceiling,
            (store.empty is not None) * np.maximum(store.drain, 0),
        ]
        slack = cp.Variable(
            (3, horizon.slots), bounds=[np.zeros((3, horizon.slots)), np.maximum(most, 0)]
        )
        loose = store._replace(
            floor=store.floor - slack[0],
            ceiling=store.ceiling + slack[1],
            drain=store.drain - slack[2],
        )
        if linear and store.min_charge and device.decided is not None:
            parts.append(device.model_copy(update={"decided": None}).formulation(loose, horizon))
            both = switches[place] = cp.Variable((2, horizon.slots), boolean=True)
            whole.append(both == cp.vstack(parts[-1].choices))
            kept = np.sign(device.decided) @ both[0] - 0.1 * cp.sum(both[1])
            missed -= _CHANGE * horizon.hours * store.min_charge * kept
        else:
            parts.append(device.formulation(loose, horizon))
        slacks[place] = device, store, slack
        missed += cp.sum(slack[:2]) + weights @ slack[2]
    constraints = Portfolio(devices, horizon, parts).constraints
    problem = cp.Problem(cp.Minimize(missed), [*constraints, *whole])
    if linear:
        with warnings.catch_warnings(action="ignore"):  # The best after so many nodes will do.
            problem.solve(solver=cp.HIGHS, **_SEARCH)
    else:
        problem.solve(solver=cp.CLARABEL)
    if problem.status not in cp.settings.SOLUTION_PRESENT:
        names = " and ".join(group.limit.name for group in limits_among(devices, horizon))
        raise InfeasibleError(f"{names}: no schedule of its devices keeps within the limit")
    relaxed = list(devices)
    for place, (device, store, slack) in slacks.items():
        size = float(np.abs(store.ceiling).max())
        if (needed := slack.value > _NOISE * size).any():
            lower, higher, waived = np.where(needed, slack.value, 0.0)
            room = _ROOM * size
            relaxed[place] = device.relaxed_to(
                store._replace(
                    floor=store.floor - lower - room * needed[0],
                    ceiling=store.ceiling + higher + room * needed[1],
                    drain=store.drain - waived,
                )
            )
    for place, both in switches.items():
        relaxed[place] = relaxed[place].deciding(charging_choices(*both.value))
    return tuple(relaxed)
