"""The limits that make a day infeasible, found by trying the day without them."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping
from typing import NamedTuple

from gridbazaar.agents.history import History
from gridbazaar.agents.participant import Participant
from gridbazaar.common.errors import some_names
from gridbazaar.devices.base import Device, Expression, cp
from gridbazaar.devices.portfolio import Portfolio
from gridbazaar.market.aggregation.branches import AREA
from gridbazaar.market.aggregation.tree import UNLIMITED, limits_of_area
from gridbazaar.market.bid_table import market_of
from gridbazaar.market.mechanisms.base import Mechanism
from gridbazaar.protocols.messages import ENERGY
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.time.horizon import Horizon

# Each trial is one central solve, which takes seconds with more devices than this.
_MOST_DEVICES = 400
_MOST_LIMITS = 16


class NamedLimit(NamedTuple):
    """Devices of one kind that have a limit of one name are all tried together."""

    kind: str
    name: str


def _connection_of(aggregator: str) -> NamedLimit:
    return NamedLimit(AREA + aggregator, "connection")


def explain_infeasibility(
    scenario: Scenario, mechanism: Mechanism, day: int, histories: Mapping[str, History]
) -> str:
    """The tail of the reason why `day` is infeasible, or nothing if no known limit is the cause."""
    if any(agent.strategy and not agent.devices for agent in scenario.agents):
        return ""
    trials = _Trials(scenario, mechanism, day, histories)
    limits = list(trials.holders)[:_MOST_LIMITS]
    if not limits:
        return ""
    if sum(len(agent.devices) for agent in scenario.agents) > _MOST_DEVICES:
        return f"; these limits may be the cause: {'; '.join(map(trials.describe, limits))}"
    if trials.balances_without([]):
        unsure = [agent.name for agent in scenario.agents if agent.is_unsure]
        return f"; it would balance but for the forecasts of {some_names(unsure)}" * bool(unsure)
    if not trials.balances_without(limits):
        return ""
    if enough := [limit for limit in limits if trials.balances_without([limit])]:
        # A device may also offer two of its limits as one, which adds nothing if either will do.
        plain = [
            a for a in enough if not any(b.name != a.name and b.name in a.name for b in enough)
        ]
        return f"; it would balance but for {', or '.join(map(trials.describe, plain))}"
    for limit in list(limits):
        if trials.balances_without(rest := [other for other in limits if other != limit]):
            limits = rest
    return f"; it would balance but for {' together with '.join(map(trials.describe, limits))}"


class _Trials:
    """The day as the agents met it, with fractional choices."""

    def __init__(
        self, scenario: Scenario, mechanism: Mechanism, day: int, histories: Mapping[str, History]
    ) -> None:
        self._horizon = scenario.setting.horizon(day)
        self._agents: list[Participant] = []
        self.holders: dict[NamedLimit, list[str]] = defaultdict(list)
        """The agents that have each limit."""
        for spec in scenario.agents:
            agent = Participant(spec.optimising(), scenario.setting, mechanism)
            agent.history = dict(histories.get(spec.name, {}))
            agent.begin(day, self._horizon)
            self._agents.append(agent)
            if spec.kind == "aggregator" and spec.connection:
                self.holders[_connection_of(spec.name)].append(spec.name)
            for device in spec.devices:
                for name in device.loosened():
                    self.holders[NamedLimit(device.kind, name)].append(spec.name)

    def describe(self, limit: NamedLimit) -> str:
        names = list(dict.fromkeys(self.holders[limit]))
        return f"the {limit.name} of agent{'s' * (len(names) > 1)} {some_names(names)}"

    def balances_without(self, limits: Collection[NamedLimit]) -> bool:
        constraints: list[Expression] = []
        by_market: dict[str, list[Expression]] = defaultdict(list)
        for agent in self._agents:
            pairs = zip(agent.spec.devices, agent.devices, strict=True)
            portfolio = Portfolio(
                [_without(limits, *pair, self._horizon) for pair in pairs], self._horizon
            )
            constraints += portfolio.constraints
            for product, amount in portfolio.taken.items():
                by_market[market_of(product, agent.spec)].append(amount)
            if (spec := agent.spec).kind == "aggregator":
                imports, bounds = (
                    cp.Variable(self._horizon.slots),
                    limits_of_area(spec, self._horizon),
                )
                by_market[market_of(ENERGY, spec)].append(imports)
                by_market[AREA + spec.name].append(-imports)
                for sign, most in ((-1, -bounds.lower), (1, bounds.upper)):
                    if most.min() < UNLIMITED and _connection_of(spec.name) not in limits:
                        constraints.append(sign * imports <= most)
        constraints += [cp.sum(cp.vstack(amounts), axis=0) == 0 for amounts in by_market.values()]
        problem = cp.Problem(cp.Minimize(0), constraints)
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve(solver=cp.CLARABEL)
        except cp.SolverError:
            return False
        return bool(problem.status == cp.OPTIMAL)


def _without(
    limits: Collection[NamedLimit], written: Device, today: Device, horizon: Horizon
) -> Device:
    """A limit is named as the scenario wrote it, but lifted from the device as it is today."""
    for name, free in written.loosened().items():
        if NamedLimit(written.kind, name) in limits:
            changed = [
                key for key, value in vars(free).items() if value is not getattr(written, key)
            ]
            cut = free.during(horizon)
            today = today.model_copy(update={field: getattr(cut, field) for field in changed})
    return today
