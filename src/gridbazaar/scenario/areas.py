"""Checking a scenario's aggregators, and what cannot be combined with them."""

from collections.abc import Iterator, Sequence

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.plugins import is_built_in
from gridbazaar.market.mechanisms.base import Mechanism, Welfare
from gridbazaar.market.setting import AgentSpec, Setting

_OWN_FIELDS = {"name", "kind", "under", "connection", "devices"}
_DEEPEST = 20


def check_areas(setting: Setting, agents: Sequence[AgentSpec], mechanism: Mechanism) -> None:
    above = {agent.name: agent.under for agent in agents if agent.kind == "aggregator"}
    served = {agent.under for agent in agents}
    for agent in agents if above or served != {None} else ():
        if agent.under is not None or agent.kind == "aggregator":
            with located(f"agent '{agent.name}'"):
                _check_place(agent, above, served)
    if above and (problem := next(_obstacles(setting, agents, mechanism), None)):
        raise InputError(f"aggregators cannot be combined with {problem}")


def _check_place(agent: AgentSpec, above: dict[str, str | None], served: set[str | None]) -> None:
    if agent.under is not None and agent.kind == "operator":
        raise InputError("under: the operator is above every aggregator")
    if agent.under is not None and agent.under not in above:
        advice = suggestion(agent.under, above) if above else "the scenario has none"
        raise InputError(f"under: no aggregator is called '{agent.under}'; {advice}")
    if agent.kind != "aggregator":
        return
    if agent.name not in served:
        raise InputError("no agent is `under` this aggregator")
    for field in sorted(agent.model_fields_set - _OWN_FIELDS) + ["devices"] * bool(agent.devices):
        if getattr(agent, field) != AgentSpec.model_fields[field].get_default(
            call_default_factory=True
        ):
            raise InputError(f"{field}: an aggregator only bids the sum of the agents under it")
    parent: str | None = agent.name
    for _ in range(_DEEPEST):
        parent = above.get(parent) if parent else None
    if parent:
        raise InputError(f"under: the aggregators form a circle, or nest over {_DEEPEST} deep")


def _obstacles(
    setting: Setting, agents: Sequence[AgentSpec], mechanism: Mechanism
) -> Iterator[str]:
    rules = setting.market
    if type(mechanism) is not Welfare:
        yield f"the mechanism {rules.mechanism_name}, which needs each agent's own bids"
    if rules.sharing:
        yield "a sharing key, which needs each member's own meter"
    if rules.reserve is not None:
        yield "a reserve"
    if setting.programs:
        yield "demand-response programs"
    if any(agent.bus for agent in agents):
        yield "a network; give each area a `connection` instead"
    yield from _obstacles_in_bills(setting, agents)


def _obstacles_in_bills(setting: Setting, agents: Sequence[AgentSpec]) -> Iterator[str]:
    rules, below = setting.market, {agent.name for agent in agents if agent.under}
    for charge in rules.charges:
        if not is_built_in(type(charge)):
            yield f"the plug-in charge '{charge.name}', which may need every member's meter"
        if not charge.is_per_meter:
            yield f"the charge '{charge.name}', as it depends on the other members' meters"
        if charge.to in below:
            yield f"a charge that goes to '{charge.to}', which is under one"
    for agent in agents:
        if agent.tariff:
            yield f"the own tariff of '{agent.name}', as it depends on the other members' meters"
        if agent.kind == "utility" and agent.under and rules.charges:
            yield f"charges while the utility '{agent.name}' is under one"


def flattened(agents: Sequence[AgentSpec]) -> tuple[AgentSpec, ...]:
    """The agents with no aggregators between them and the operator."""
    for agent in agents:
        if agent.kind == "aggregator" and agent.connection:
            raise InputError(
                f"the mode 'central' cannot keep to the connection of aggregator '{agent.name}'; "
                "the gap of a run in another mode shows how near that comes to the least cost"
            )
    return tuple(
        agent.model_copy(update={"under": None}) if agent.under else agent
        for agent in agents
        if agent.kind != "aggregator"
    )
