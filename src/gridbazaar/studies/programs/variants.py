"""A user's scenario as it is in one sample, under one program."""

from dataclasses import replace

import numpy as np

from gridbazaar.arrays import Array
from gridbazaar.devices.base import Device
from gridbazaar.devices.curtailment import Curtailment
from gridbazaar.devices.response import DemandResponse
from gridbazaar.horizon import Horizon
from gridbazaar.scenario.enrolment import enrolled
from gridbazaar.scenario.network import reconnected
from gridbazaar.scenario.programs import Program, Programs
from gridbazaar.scenario.schema import AgentSpec, Scenario
from gridbazaar.studies.programs.sampling import FORECASTS, Sample

LOST_LOAD = "lost_load"
# That of Imani and others, over a base price of 15.
_LOST_LOAD_PER_BASE_PRICE = 400 / 15
_ZERO_IN_AN_OUTAGE = {"generator": ("available",), "grid": ("max_import", "max_export")}


def variant(forecast: Scenario, sample: Sample, program: Program | None) -> Scenario:
    sampled = running(as_sampled(forecast, sample), program, sample.number)
    return _with_shedding(reconnected(sampled))


def as_sampled(forecast: Scenario, sample: Sample) -> Scenario:
    agents = tuple(
        _owning(agent, *(_sampled(agent, device, sample) for device in agent.devices))
        for agent in forecast.agents
    )
    lines = {
        part.name: np.flatnonzero(out).tolist()
        for part, out in sample.outages.items()
        if part.kind == "line"
    }
    return reconnected(replace(forecast, agents=agents), lines)


def running(scenario: Scenario, program: Program | None, draw: int = 0) -> Scenario:
    programs = (scenario.setting.programs or Programs()).model_copy(update={"active": program})
    setting = scenario.setting.model_copy(update={"programs": programs})
    return enrolled(replace(scenario, setting=setting), draw)


def value_of_lost_load(scenario: Scenario) -> float:
    programs, uncertainty = scenario.setting.programs, scenario.setting.uncertainty
    assert programs is not None and programs.base_price is not None
    given = uncertainty.lost_load if uncertainty else None
    return given or _LOST_LOAD_PER_BASE_PRICE * programs.base_price


def _sampled(agent: AgentSpec, device: Device, sample: Sample) -> Device:
    for name, kind in FORECASTS.items():
        if isinstance(device, kind):
            return device.model_copy(update={"power": device.power * sample.factors[name]})
    for part, out in sample.outages.items():
        if (part.kind, part.name) == (device.kind, f"{agent.name}/{device.name}"):
            fields = _ZERO_IN_AN_OUTAGE[part.kind]
            return device.model_copy(update={f: getattr(device, f) * ~out for f in fields})
    return device


def _with_shedding(scenario: Scenario) -> Scenario:
    """Any load that cannot yet be dropped may be, at the value of lost load."""
    horizon = scenario.setting.time.whole()
    price = horizon.full(value_of_lost_load(scenario))
    agents = tuple(
        _owning(agent, *agent.devices, Curtailment(name=LOST_LOAD, max=firm, incentive=price))
        if (firm := _firm_load(agent, horizon)).any()
        else agent
        for agent in scenario.agents
    )
    return replace(scenario, agents=agents)


def _firm_load(agent: AgentSpec, horizon: Horizon) -> Array:
    firm = horizon.zeros()
    for device in agent.devices:
        if limits := device.limits(horizon):
            relieves = isinstance(device, Curtailment | DemandResponse)
            firm += limits.lower if relieves else np.maximum(limits.lower, 0)
    return np.maximum(firm.round(9), 0)


def _owning(agent: AgentSpec, *devices: Device) -> AgentSpec:
    return agent.model_copy(update={"devices": devices})
