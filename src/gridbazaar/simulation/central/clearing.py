"""The reference: the same devices and ledger, with one solver in place of the rounds.

Each period is relaxed, its integer choices are made, and then they are priced.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import InfeasibleError, InputError, SolveError
from gridbazaar.devices.base import Device, Plan
from gridbazaar.devices.portfolio import joint_offer, with_award
from gridbazaar.ledger.ledger import Ledger
from gridbazaar.market.bid_table import BidTable
from gridbazaar.market.choices import commitment
from gridbazaar.market.choices.awards import AwardSearch
from gridbazaar.market.mechanisms.base import ledger_for
from gridbazaar.market.network import with_overload_named
from gridbazaar.market.outcome import (
    DayOutcome,
    NotCleared,
    add_period,
    cannot_balance,
    settled_day,
)
from gridbazaar.market.outlook import catching_up_in, later_supply, may_run_short, with_outlook
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.market.settlement import (
    Cleared,
    Trades,
    flows_from_offers,
    levies,
    moving_nearer,
    settle,
)
from gridbazaar.market.water_value import outlook_from_offers
from gridbazaar.protocols.messages import Open, Status
from gridbazaar.results.build import Record
from gridbazaar.scenario.scenario import Scenario
from gridbazaar.simulation.central.problem import JointProblem
from gridbazaar.solvers.linear import Effort
from gridbazaar.solvers.own_choices import commit
from gridbazaar.time.horizon import Horizon

_TARIFF_ITERATIONS = 40
# Among more appliances than this, rounding loses almost nothing and a search takes very long.
_FEW_APPLIANCES = 16
_SEARCH_WORK = 2e7


class CentralDay:
    def __init__(
        self,
        setting: Setting,
        horizon: Horizon,
        book: BidTable,
        ledger: Ledger,
        devices: Sequence[tuple[Device, ...]],
    ) -> None:
        self._setting, self._book, self._ledger = setting, book, ledger
        self._devices = list(devices)
        nothing = Trades(book.bids, np.zeros((len(book.markets), horizon.slots)))
        self._levies = levies(ledger, book, horizon, nothing)
        supply = later_supply(book, horizon, self._levies)
        catching_up = catching_up_in(book, horizon, self._levies, supply)
        self._horizon = horizon.expecting(horizon.outlook, catching_up)
        self._problem = JointProblem(book, devices, self._horizon)
        self._is_relaxed = True
        self.price: Array = np.empty(0)
        self.plans: list[list[Plan]] = []
        self.details: dict[str, object] = {}

    def solve(self, draws: Array) -> None:
        try:
            self._solve(draws)
        except SolveError as error:
            # A problem that is only just infeasible leaves a solver undecided.
            first, gap = self._horizon.first, self._problem.least_gap()
            if not isinstance(error, InfeasibleError) and largest(gap) < 1e-4 * self._book.peak():
                raise
            raise cannot_balance(self._setting, first, self._book.markets, gap) from None

    def _solve(self, draws: Array) -> None:
        self._equilibrium()
        ledger = self._ledger
        if ledger.depends_on_flows and commitment.offers_show_flows(self._book, ledger.is_concave):
            self._collect_offers("all")
            flows_from_offers(self._ledger, self._book, self._horizon, self.price, self._scale)
        for _ in moving_nearer(self._ledger, self._book, lambda: self.price):
            latest = Trades(self._book.bids, self.price)
            self._levies = levies(self._ledger, self._book, self._horizon, latest)
            self._equilibrium()
        if may_run_short(self._book, self._horizon):
            self._value_stored_energy()
        self._note_bound(float(self._problem.cost.value))
        offered = list(self._devices)
        self._award()
        rounded = self._round_many_appliances(draws)
        if any(largest(c.value - np.round(c.value)) > 1e-6 for c in self._problem.choices):
            self._search(draws, proves_bound=self._is_relaxed and not rounded)
        for _ in range(self._horizon.slots + 20):
            if not self._commit(range(self._book.agents), draws):
                return self._note_units(offered)
        raise SolveError("the devices kept changing their choices")

    @property
    def _scale(self) -> float:
        """A typical price."""
        return max(float(np.abs(self.price[0]).mean()), 0.01 * self._problem.scale)

    def _collect_offers(self, scope: str) -> None:
        for agent, (owned, plans) in enumerate(zip(self._devices, self.plans, strict=True)):
            offer = joint_offer(owned, plans, self._horizon, appliances=scope == "all")
            self._book.offers[agent] = offer

    def _value_stored_energy(self) -> None:
        self._collect_offers("large")
        outlook = outlook_from_offers(self._book, self._horizon)
        self._horizon = self._horizon.expecting(outlook, self._horizon.catching_up)
        self._book.offers.clear()
        self._problem = JointProblem(self._book, self._devices, self._horizon)
        self._equilibrium()

    def _award(self) -> None:
        """Award choices from the offers: all if they are exact, or else those `_search` cannot."""
        book, horizon, rules = self._book, self._horizon, self._setting.market
        scale = self._scale
        if not (scope := commitment.offers_wanted(book, self.price, scale)):
            return
        self._collect_offers(scope)
        search = AwardSearch(book, horizon, self.price, scale, self._levies)
        unsearched = {
            (agent, device.name)
            for agent, owned in enumerate(self._devices)
            for device in owned
            if search.is_exact or not self._is_searched(device)
            if search.is_exact
            or device.has_integer_choices
            or self._would_burn(agent, device, scale)
        }
        if not (unsearched and commitment.has_choices(book)):
            return
        try:
            found = search.best(Effort(rules.tolerance, _SEARCH_WORK, rules.deadline))
        except SolveError as error:
            if isinstance(error, InfeasibleError) and search.is_exact:
                raise NotCleared("infeasible", f"{error}, though fractional ones would") from None
            return
        relaxed = list(self._devices), self._problem
        for agent, award in found.awards.items():
            due = {name: choices for name, choices in award.items() if (agent, name) in unsearched}
            self._devices[agent] = with_award(self._devices[agent], due, horizon)
        try:
            self._problem = JointProblem(book, self._devices, horizon)
            self._equilibrium()
        except SolveError:
            self._devices, self._problem = relaxed
            self._equilibrium()
            return
        self._is_relaxed = False
        if search.is_exact:
            self.details["choices_proven"] = found.proven
            self._note_bound(found.bound)

    def _would_burn(self, agent: int, device: Device, scale: float) -> bool:
        price = self.price[self._book.market[agent]]
        return device.role == "storage" and bool(price.min() < -commitment.NEGATIVE * scale)

    def _note_units(self, offered: Sequence[tuple[Device, ...]]) -> None:
        """Put what the uplift is worked out from in the book."""
        book = self._book
        for agent, owned in enumerate(self._devices):
            for before, device, plan in zip(offered[agent], owned, self.plans[agent], strict=True):
                is_unit = before.needs_award and before.role == "dispatchable"
                if is_unit and device.decided is not None:
                    book.awards.setdefault(agent, {})[device.name] = device.decided
                    book.outputs.setdefault(agent, {})[device.name] = -plan.power

    def _round_many_appliances(self, draws: Array) -> bool:
        """In batches, as the market does. False if there are few, or if rounding does not fit."""
        counts = np.array([sum(map(_is_undecided_appliance, owned)) for owned in self._devices])
        if counts.sum() <= _FEW_APPLIANCES:
            return False
        relaxed = list(self._devices), self._problem
        try:
            for batch in commitment.batches(counts > 0):
                self._commit(np.flatnonzero(batch).tolist(), draws, _is_undecided_appliance)
        except InfeasibleError:
            self._devices, self._problem = relaxed
            self._equilibrium()
            return False
        return True

    def _search(self, draws: Array, proves_bound: bool) -> None:
        rules = self._setting.market
        try:
            found = self._problem.choose(self._levies, rules.tolerance, rules.deadline)
        except InfeasibleError as error:
            raise NotCleared("infeasible", f"{error}, though fractional ones would") from None
        self.details["choices_proven"] = found.proven
        if proves_bound:
            self._note_bound(found.bound)
        self.plans = self._problem.plans()
        self._commit(range(self._book.agents), draws, self._is_searched)

    def _is_searched(self, device: Device) -> bool:
        """A choice that is no variable of the search is made afterwards, at the new prices."""
        return device.has_integer_choices and bool(device.formulate(self._horizon).choices)

    def _note_bound(self, per_hour: float) -> None:
        if not (self._levies or self._ledger.depends_on_price):
            known = -np.inf if self._book.bound is None else self._book.bound
            self._book.bound = max(known, per_hour * self._horizon.hours)

    def _commit(
        self, agents: Iterable[int], draws: Array, due: Callable[[Device], bool] = lambda _: True
    ) -> bool:
        """Make these agents' choices whole and solve again. False if there was nothing to do."""
        changed = False
        for agent in agents:
            before, price = self._devices[agent], self.price[self._book.market[agent]]
            whole = commit(before, self.plans[agent], self._horizon, price, draws[agent])
            pairs = list(zip(before, whole, strict=True))
            changed |= any(due(old) and new is not old for old, new in pairs)
            self._devices[agent] = tuple(new if due(old) else old for old, new in pairs)
        if changed:
            self._problem = JointProblem(self._book, self._devices, self._horizon)
            self._equilibrium()
        return changed

    def _equilibrium(self) -> None:
        """Solve. If charges follow the prices, repeat until the prices or the bids stop moving."""
        basis: tuple[Array, Array] | None = None
        for iteration in range(_TARIFF_ITERATIONS):
            before = self.price, self._book.bids.copy()
            self.price = self._problem.solve(self._levies)
            latest = self.price, self._book.bids.copy()
            agreed = iteration and any(map(self._agree, before, latest))
            if agreed or not self._ledger.depends_on_price:
                self.plans = self._problem.plans()
                return
            pace = 1 / max(1, iteration - 3)
            old = basis or latest
            basis = old[0] + pace * (latest[0] - old[0]), old[1] + pace * (latest[1] - old[1])
            if iteration == _TARIFF_ITERATIONS // 2:
                self._book.held_price = basis[0]
            self._levies = levies(
                self._ledger, self._book, self._horizon, Trades(basis[1], basis[0])
            )
        raise SolveError(f"the tariffs did not settle in {_TARIFF_ITERATIONS} solves")

    def _agree(self, before: Array, after: Array) -> bool:
        return largest(after - before) <= self._setting.market.tolerance * largest(after)


def _is_undecided_appliance(device: Device) -> bool:
    return type(device).role == "load" and device.has_integer_choices and device.decided is None


def solve_centrally(scenario: Scenario) -> Record:
    """Every agent is taken to optimise, and to forecast without error."""
    setting = scenario.setting
    host = Host(map(_optimising, scenario.agents), setting, scenario.folder)
    ledger = ledger_for(setting, host.mechanism)
    days: list[DayOutcome] = []
    for number, period in enumerate(setting.time.periods):
        horizon = setting.horizon(number)
        try:
            add_period(days, _clear(setting, number, horizon, host.participants, ledger, days))
        except NotCleared as failure:
            add_period(days, failure.outcome(period.day, horizon, {}))
            break
    return Record(days, [], host.histories)


def _optimising(spec: AgentSpec) -> AgentSpec:
    if spec.strategy is not None and not spec.devices:
        raise InputError(
            f"agent '{spec.name}' has only a strategy, so it cannot be solved centrally; give it "
            "devices, or use another mode"
        )
    return spec.optimising()


def _clear(
    setting: Setting,
    period: int,
    horizon: Horizon,
    agents: Mapping[str, Participant],
    ledger: Ledger,
    past: Sequence[DayOutcome],
) -> DayOutcome:
    joins = []
    for name, agent in agents.items():
        agent.begin(period, horizon)
        joins.append(agent.join(Open(run="central", day=period, round=0, agent=name)))
    book = BidTable({name: agent.spec for name, agent in agents.items()}, joins, horizon.slots)
    devices = [agents[name].as_bid for name in book.index]
    horizon = with_outlook(horizon, joins, past)
    solver = CentralDay(setting, horizon, book, ledger, devices)
    try:
        solver.solve(commitment.draws(book.agents, setting.seed, period))
    except SolveError as error:
        status: Status = "infeasible" if isinstance(error, InfeasibleError) else "not_converged"
        failure = NotCleared(status, str(error))
        raise with_overload_named(failure, book, devices[book.operator], setting, horizon) from None
    except NotCleared as failure:
        raise with_overload_named(failure, book, devices[book.operator], setting, horizon) from None
    for name, plans in zip(book.index, solver.plans, strict=True):
        agents[name].book(plans)
        book.notes += [f"agent '{name}': {warning}" for warning in agents[name].warnings]
    trades = Trades(book.bids, solver.price)
    cleared, accounts = settle(ledger, book, horizon, Cleared(trades, trades))
    outcome = settled_day(setting.time.period(period).day, horizon, book, cleared, accounts, {})
    if not setting.time.days:
        outcome.details.update(solver.details)
    return outcome
