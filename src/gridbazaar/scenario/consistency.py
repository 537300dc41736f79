"""Checks that span the agents of a scenario."""

from collections import Counter
from collections.abc import Sequence

from gridbazaar.errors import InputError, located
from gridbazaar.scenario.schema import AgentSpec, Setting


def check_agents(setting: Setting, agents: Sequence[AgentSpec]) -> None:
    name, uses = Counter(agent.name for agent in agents).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} agents are called '{name}'; names must differ")
    kinds = Counter(agent.kind for agent in agents)
    if kinds["operator"] > 1:
        raise InputError(f"a market has one operator, not {kinds['operator']}")
    if setting.market.mechanism == "mem-doa" and kinds["utility"] != 1:
        raise InputError(f"mem-doa needs exactly one utility, not {kinds['utility']}")
    has_network = any(device.kind == "network" for agent in agents for device in agent.devices)
    for agent in agents:
        with located(f"agent '{agent.name}'"):
            if agent.bus is not None and not has_network:
                raise InputError(f"bus: '{agent.bus}' is unknown, as the scenario has no network")
            _check_agent(setting, agent)


def _check_agent(setting: Setting, agent: AgentSpec) -> None:
    if agent.kind == "operator" and (agent.strategy or agent.forecast_error):
        raise InputError("the operator takes no strategy and no forecast_error")
    if agent.kind == "operator" and any(device.may_deviate for device in agent.devices):
        raise InputError("compliance: the operator delivers as it trades; use a contractor")
    if agent.kind != "operator" and not agent.devices and agent.strategy is None:
        raise InputError("has neither devices nor a strategy")
    if agent.options and agent.strategy is None:
        raise InputError("options: there is no strategy to pass them to")
    if agent.markup != 1 and agent.kind not in ("utility", "storage"):
        raise InputError("markup: only a utility or a storage agent has one")
    if agent.penalty is not None and agent.kind != "storage":
        raise InputError("penalty: only a storage agent has one")
    keeps_ledger = setting.market.mechanism == "mem-doa" and agent.kind == "storage"
    if keeps_ledger and [device.kind for device in agent.devices] != ["battery"]:
        raise InputError("under mem-doa a storage agent owns one battery and nothing else")
