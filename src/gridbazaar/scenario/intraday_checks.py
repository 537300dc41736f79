"""Refusing by name what cannot be cleared more than once a day."""

from collections.abc import Iterator, Sequence

from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import folded
from gridbazaar.common.plugins import is_built_in
from gridbazaar.devices.base import Device
from gridbazaar.market.setting import AgentSpec, Setting


def check_intraday(setting: Setting, agents: Sequence[AgentSpec]) -> None:
    if setting.time.intraday and (problem := next(_obstacles(setting, agents), None)):
        raise InputError(f"time.intraday cannot be combined with {problem}")


def _obstacles(setting: Setting, agents: Sequence[AgentSpec]) -> Iterator[str]:
    rules, interval = setting.market, setting.time.intraday
    assert interval
    if folded(rules.mechanism_name) != "welfare":
        yield f"the mechanism {rules.mechanism_name}; use welfare"
    if rules.sharing and rules.sharing.interval and interval % rules.sharing.interval:
        yield "a sharing interval that does not divide it"
    for charge in rules.charges:
        if not is_built_in(type(charge)):
            yield f"the plug-in charge '{charge.name}', which may take each clearing for a day"
        if charge.name == "intraday":
            yield "a charge called 'intraday'; give it another name"
    for agent in agents:
        if agent.strategy is not None:
            yield f"the strategy of agent '{agent.name}'"
        for device in agent.devices:
            is_prepared = device.slot_by_slot or type(device).resumed is not Device.resumed
            if not (is_prepared or is_built_in(type(device))):
                yield f"device '{device.name}' of agent '{agent.name}', as it has no resumed()"
