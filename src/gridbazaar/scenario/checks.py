"""Checking that a scenario's agents, charges and time axis fit together."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.members import picked_or_refused
from gridbazaar.common.plugins import as_input_error, is_built_in
from gridbazaar.devices.base import Device
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.meters import Meters, declaration
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.time.horizon import Horizon

_ENERGY_ITEMS = ("bought", "sold", "shared_bought", "shared_sold", "tariff")
_OTHER_ITEMS = (
    *("rent", "balancing", "imbalance", "imbalance_premium", "uplift", "reserve"),
    *("utility_markup", "store_markup", "store_penalty", "fixed_charge"),
    *("program_tariff", "program_incentive", "program_penalty"),
)
_TAKEN_NAMES = ("agent", "paid", "type", "sharing", "as_bid", *_ENERGY_ITEMS, *_OTHER_ITEMS)


def check_charges(setting: Setting, agents: Sequence[AgentSpec], mechanism: Mechanism) -> None:
    charges, sharing = setting.market.charges, setting.market.sharing
    if not (charges or sharing or any(agent.tariff for agent in agents)):
        return
    meters = idle_meters(agents, setting.time.whole())
    uses = Counter(charge.name for charge in charges)
    for charge in charges:
        with located(f"market: charge '{charge.name}'"):
            if uses[charge.name] > 1 or charge.name in _TAKEN_NAMES:
                raise InputError("the bills already have an item by this name; give it another")
            _check(charge, meters)
            _check_taxed(charge, [*_ENERGY_ITEMS, *uses])
    if sharing:
        with located("market.sharing"):
            if mechanism.charges():
                name = setting.market.mechanism_name
                raise InputError(f"the mechanism {name} has tariffs of its own; use welfare")
            _check(sharing, meters)
            for agent, shares in zip(agents, sharing.payers(meters), strict=True):
                if agent.tariff and not shares:
                    raise InputError(f"'{agent.name}' has a tariff, but does not take part")
    for agent, is_member in zip(agents, meters.in_community, strict=True):
        if agent.tariff and not (is_member and meters.supplier is not None):
            problem = "there is no utility with a grid to carry that supplier's energy"
            problem = problem if is_member else f"a {agent.kind} has no supplier"
            raise InputError(f"agent '{agent.name}': tariff: {problem}")


def idle_meters(agents: Sequence[AgentSpec], horizon: Horizon) -> Meters:
    """The agents with the tariffs that they would declare, and with no power."""
    joins = [declaration(a.name, tariff=a.declared_tariff(a.devices, horizon)) for a in agents]
    power = np.broadcast_to(0.0, (len(agents), horizon.slots))
    return Meters(horizon, agents, joins, power, power, power[:1], np.zeros(len(agents), np.intp))


def _check(charge: Charge, meters: Meters) -> None:
    names = meters.names
    kind_of = dict(zip(names, meters.kinds, strict=True)) if charge.agents else {}
    for pattern in charge.agents or ():
        found = picked_or_refused(pattern, names, "agents: no agent is called")
        if all(kind_of[name] == "aggregator" for name in found):
            raise InputError(
                f"agents: the aggregator '{found[0]}' pays no charge; name its members"
            )
    if charge.to is not None and charge.to not in names:
        raise InputError(f"to: no agent is called '{charge.to}'; {suggestion(charge.to, names)}")
    with as_input_error():
        charge.check(meters)


def _check_taxed(charge: Charge, items: list[str]) -> None:
    for item in charge.taxed_items or ():
        if item not in (*items, *_OTHER_ITEMS):
            raise InputError(f"items: the bills have no item '{item}'; {suggestion(item, items)}")


def check_intraday(setting: Setting, agents: Sequence[AgentSpec]) -> None:
    if setting.time.intraday and (problem := next(_obstacles(setting, agents), None)):
        raise InputError(f"time.intraday cannot be combined with {problem}")


def _obstacles(setting: Setting, agents: Sequence[AgentSpec]) -> Iterator[str]:
    rules, interval = setting.market, setting.time.intraday
    assert interval
    if rules.sharing and rules.sharing.interval and interval % rules.sharing.interval:
        yield "a sharing interval that does not divide it"
    for charge in rules.charges:
        if not is_built_in(type(charge)):
            yield f"the plug-in charge '{charge.name}', which may take each clearing for a day"
        if charge.name == "intraday":
            yield "a charge called 'intraday'; give it another name"
    for agent in agents:
        for device in agent.devices:
            is_prepared = device.slot_by_slot or type(device).resumed is not Device.resumed
            if not (is_prepared or is_built_in(type(device))):
                yield f"device '{device.name}' of agent '{agent.name}', as it has no resumed()"


def check_agents(agents: Sequence[AgentSpec]) -> None:
    name, uses = Counter(agent.name for agent in agents).most_common(1)[0]
    if uses > 1:
        raise InputError(f"{uses} agents are called '{name}'; names must differ")
    kinds = Counter(agent.kind for agent in agents)
    if kinds["operator"] > 1:
        raise InputError(f"a market has one operator, not {kinds['operator']}")
    has_network = any(device.role == "network" for agent in agents for device in agent.devices)
    for agent in agents:
        with located(f"agent '{agent.name}'"):
            if agent.bus is not None and not has_network:
                raise InputError(f"bus: '{agent.bus}' is unknown, as the scenario has no network")
            check_agent(agent)


def check_agent(agent: AgentSpec) -> None:
    if agent.kind == "operator" and agent.optimising() is not agent:
        raise InputError("the operator takes no strategy, no forecast and no forecast_error")
    if agent.forecast is not None and agent.forecast_error:
        raise InputError("give either forecast or forecast_error, not both")
    if agent.kind == "operator" and any(device.may_deviate for device in agent.devices):
        raise InputError("compliance: the operator delivers as it trades; use a contractor")
    if (
        agent.kind not in ("operator", "aggregator")
        and not agent.devices
        and agent.strategy is None
    ):
        raise InputError("has neither devices nor a strategy")
    if agent.options and agent.strategy is None:
        raise InputError("options: there is no strategy to pass them to")
    if agent.markup != 1 and agent.kind not in ("utility", "storage"):
        raise InputError("markup: only a utility or a storage agent has one")
    if agent.penalty is not None and agent.kind != "storage":
        raise InputError("penalty: only a storage agent has one")
