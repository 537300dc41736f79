"""Switching a demand-response program on: its defaults, and each customer's answer to it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from gridbazaar.common.arrays import Array, Indices, Mask, largest
from gridbazaar.common.errors import InputError, located
from gridbazaar.common.members import picked_or_refused
from gridbazaar.common.seeding import stream
from gridbazaar.devices.loads import DemandResponse
from gridbazaar.devices.network.device import network_among
from gridbazaar.market.programs.schema import Periods, Programs
from gridbazaar.market.programs.terms import Elasticity, offer
from gridbazaar.market.setting import AgentSpec, devices_in
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import Horizon
from gridbazaar.time.windows import Window


def enrolled(scenario: Scenario, draw: int = 0) -> Scenario:
    """The scenario with its active program running. Another `draw` has other refusals."""
    programs = scenario.setting.programs
    if programs is None:
        return scenario
    horizon = scenario.setting.time.whole()
    with located("programs"):
        customers = _customers(programs, scenario.agents, horizon)
        programs = with_defaults(programs, scenario.agents, horizon)
    if programs.active == "edrp":
        programs = _calling_on_outages(programs, outage_slots(scenario))
    elasticity = Elasticity(programs, horizon)
    chance = programs.ic.refusal if programs.active == "ic" else 0.0

    def answering(agent: AgentSpec) -> AgentSpec:
        devices = [device for device in agent.devices if not device.program_response()]
        if programs.active and agent.name in customers:
            if any(device.name == DemandResponse.kind for device in devices):
                raise InputError(
                    f"agent '{agent.name}': a program needs the name 'demand_response'; give your "
                    "device another name"
                )
            hour = hour_of(horizon)
            luck = stream(scenario.setting.seed, "refusal", agent.name, draw).random(hour[-1] + 1)
            load = programs.participation * fixed_demand([agent], horizon)
            devices.append(elasticity.answer(load, luck[hour] < chance))
        return agent.model_copy(update={"devices": tuple(devices)})

    return replace(
        scenario,
        setting=scenario.setting.model_copy(update={"programs": programs}),
        agents=tuple(map(answering, scenario.agents)),
        warnings=(*scenario.warnings, *_idle(programs, horizon)),
    )


def with_defaults(programs: Programs, agents: Sequence[AgentSpec], horizon: Horizon) -> Programs:
    """Fill in the terms that follow from the loads and the supply, so the operator knows them."""
    load, rtp, base = fixed_demand(agents, horizon), programs.rtp, programs.base_price
    if rtp.price is None:
        rtp = rtp.model_copy(update={"price": _supply_price(agents, load, horizon)})
    if base is None:
        base = 0.0 if rtp.price is None else float(np.average(rtp.price, weights=load))
        if base <= 0:
            raise InputError("give a base_price: the supply has no positive price to take it from")
    periods = programs.periods or _periods_by_load(load, horizon)
    return programs.model_copy(update={"rtp": rtp, "base_price": base, "periods": periods})


def fixed_demand(agents: Sequence[AgentSpec], horizon: Horizon) -> Array:
    """The agents' fixed loads together. What a net meter exports is no load."""
    ranges = filter(None, (load.limits(horizon) for load in devices_in(agents, horizon, "load")))
    fixed = (known.lower for known in ranges if np.array_equal(known.lower, known.upper))
    return sum((np.maximum(power, 0) for power in fixed), horizon.zeros())


def hour_of(horizon: Horizon) -> Indices:
    """The hour of the run in which each slot starts. Hourly draws suit every step length."""
    return (np.arange(horizon.slots) * horizon.hours + 1e-9).astype(np.intp)


def outage_slots(scenario: Scenario) -> Mask:
    """The slots in which a generator, a line or the grid is out."""
    horizon = scenario.setting.time.whole()
    out = np.zeros(horizon.slots, dtype=bool)
    for device in devices_in(scenario.agents, horizon, "tie", "dispatchable"):
        if limits := device.limits(horizon):
            out |= (limits.lower == 0) & (limits.upper == 0)
    if network := network_among(scenario.operator.devices):
        out[[slot for line in network.lines for slot in line.out]] = True
    return out


def _customers(programs: Programs, agents: Sequence[AgentSpec], horizon: Horizon) -> set[str]:
    names = [agent.name for agent in agents if fixed_demand([agent], horizon).any()]
    if not names:
        raise InputError("a program acts on fixed loads, and no agent has one")
    refusal = "customers: no agent with a fixed load is called"
    return {name for one in programs.customers for name in picked_or_refused(one, names, refusal)}


def _idle(programs: Programs, horizon: Horizon) -> list[str]:
    """A warning if the active program offers nothing in any slot."""
    terms = offer(programs, horizon)
    moves_price = terms.price is not None and (terms.price != programs.base_price).any()
    if programs.active is None or moves_price or terms.incentive.any():
        return []
    cause = {
        "edrp": "there is no outage and no event in its hours",
        "rtp": "its price is the base price throughout",
        "tou": "its prices are the base price throughout",
    }.get(programs.active, "check its terms, hours and events")
    return [f"programs: {programs.active} changes no load: {cause}"]


def _calling_on_outages(programs: Programs, outages: Mask) -> Programs:
    events = programs.edrp.events
    events = np.maximum(outages, 0.0 if events is None else events)
    return programs.model_copy(update={"edrp": programs.edrp.model_copy(update={"events": events})})


def _supply_price(agents: Sequence[AgentSpec], load: Array, horizon: Horizon) -> Array | None:
    """The cheapest grid's price, or else that of the last generator in the merit order."""
    ties = (tie.ask(horizon) for tie in devices_in(agents, horizon, "tie"))
    if prices := [price for price in ties if price is not None]:
        return np.asarray(np.min(prices, axis=0))
    units = sorted(
        (ask[0], largest(limits.lower))
        for unit in devices_in(agents, horizon, "dispatchable")
        if (ask := unit.ask(horizon)) is not None and (limits := unit.limits(horizon))
    )
    if not units:
        return None
    asks, sizes = np.array(units).T
    free = (device.baseline(horizon) for device in devices_in(agents, horizon, "renewable"))
    needed = load + sum(power for power in free if power is not None)
    return np.asarray(asks[np.searchsorted(sizes.cumsum()[:-1], needed)])


def _periods_by_load(load: Array, horizon: Horizon) -> Periods:
    hours, place = np.unique(horizon.clock.astype(int), return_inverse=True)
    by_load = hours[np.argsort(np.bincount(place, load) / np.bincount(place), kind="stable")]
    low, peak = len(hours) // 3, -(-len(hours) // 4)
    return Periods(low=_windows(by_load[:low].tolist()), peak=_windows(by_load[-peak:].tolist()))


def _windows(hours: list[int]) -> tuple[Window, ...]:
    runs = [list(run) for chosen, run in groupby(range(24), hours.__contains__) if chosen]
    return tuple((run[0], run[-1] + 1) for run in runs)
