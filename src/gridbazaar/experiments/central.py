"""The reference: the same devices, tariffs and settlement, with one solver in place of rounds."""

from collections.abc import Mapping, Sequence

import numpy as np

from gridbazaar.agents.host import Host
from gridbazaar.agents.participant import Participant
from gridbazaar.arrays import Array, largest
from gridbazaar.devices.base import Device, Plan
from gridbazaar.errors import InfeasibleError, InputError, SolveError
from gridbazaar.experiments.joint_problem import JointProblem
from gridbazaar.horizon import Horizon
from gridbazaar.market import commitment
from gridbazaar.market.book import Book
from gridbazaar.market.outcome import DayOutcome, NotCleared, cannot_balance, settled_day
from gridbazaar.market.settlement import Settlement, Trades
from gridbazaar.market.tariffs import Tariffs
from gridbazaar.protocols.messages import Open, Surcharge
from gridbazaar.results.assembly import Record
from gridbazaar.scenario.schema import AgentSpec, Scenario, Setting
from gridbazaar.solvers.own_problem import commit

_TARIFF_ITERATIONS = 40


def solve_centrally(scenario: Scenario) -> Record:
    """Every agent is taken to optimise, and to forecast without error."""
    setting = scenario.setting
    host = Host(map(_optimising, scenario.agents), setting)
    settlement, days = Settlement(setting.market), []
    for day in range(setting.time.clearings):
        horizon = setting.horizon(day)
        try:
            days.append(_clear(setting, day, horizon, host.participants, settlement))
        except NotCleared as failure:
            days.append(failure.outcome(day, horizon, {}))
            break
    return Record(days, [], host.histories)


def _optimising(spec: AgentSpec) -> AgentSpec:
    if spec.strategy is not None and not spec.devices:
        raise InputError(
            f"agent '{spec.name}' has only a strategy, so it cannot be solved centrally"
        )
    return spec.model_copy(update={"strategy": None, "forecast_error": 0.0})


def _clear(
    setting: Setting,
    day: int,
    horizon: Horizon,
    agents: Mapping[str, Participant],
    settlement: Settlement,
) -> DayOutcome:
    joins = []
    for name, agent in agents.items():
        agent.begin(day, horizon)
        joins.append(agent.join(Open(run="central", day=day, round=0, agent=name)))
    book = Book({name: agent.spec for name, agent in agents.items()}, joins, horizon.slots)
    devices = [agents[name].as_bid for name in book.index]
    solver = _DaySolver(setting, horizon, book, settlement.tariffs(book, horizon), devices)
    try:
        solver.solve(commitment.draws(book.agents, setting.seed, day))
    except SolveError as error:
        raise NotCleared("not_converged", str(error)) from None
    for name, plans in zip(book.index, solver.plans, strict=True):
        agents[name].book(plans)
    trades = Trades(book.bids, solver.price)
    accounts = settlement.settle(book, horizon, trades, trades)
    outcome = settled_day(day, horizon, book, trades, trades, accounts, {})
    if not setting.time.days:
        outcome.details.update(solver.details)
    return outcome


class _DaySolver:
    def __init__(
        self,
        setting: Setting,
        horizon: Horizon,
        book: Book,
        tariffs: Tariffs | None,
        devices: Sequence[tuple[Device, ...]],
    ) -> None:
        self._setting, self._horizon, self._book, self._tariffs = setting, horizon, book, tariffs
        self._devices = list(devices)
        self._surcharges: Mapping[int, Sequence[Surcharge]] = {}
        self.price: Array = np.empty(0)
        self.plans: list[list[Plan]] = []
        self.details: dict[str, object] = {}

    def solve(self, draws: Array) -> None:
        book = self._book
        relaxed = JointProblem(book, self._devices, self._horizon)
        try:
            self._equilibrium(relaxed)
        except InfeasibleError:
            first, gap = self._horizon.first, relaxed.least_gap()
            raise cannot_balance(self._setting, first, book.markets, gap) from None
        if self._tariffs is None:
            self.details["bound"] = float(relaxed.cost.value) * self._horizon.hours
        for batch in commitment.batches(np.array([join.lumpy for join in book.joins]))[:-1]:
            self._commit(np.flatnonzero(batch).tolist(), draws)
        for _ in range(self._horizon.slots + 20):
            if not self._commit(range(book.agents), draws):
                return
        raise SolveError("the devices kept changing their choices")

    def _commit(self, agents: Sequence[int], draws: Array) -> bool:
        """Make these agents' choices whole and solve again. False if there was nothing to do."""
        changed = False
        for agent in agents:
            before, price = self._devices[agent], self.price[self._book.market[agent]]
            after = commit(before, self.plans[agent], self._horizon, price, draws[agent])
            changed |= any(new is not old for new, old in zip(after, before, strict=True))
            self._devices[agent] = after
        if changed:
            self._equilibrium(JointProblem(self._book, self._devices, self._horizon))
        return changed

    def _equilibrium(self, problem: JointProblem) -> None:
        """Under mem-doa the tariffs follow the prices, so solve until they agree."""
        basis: tuple[Array, Array] | None = None
        for iteration in range(_TARIFF_ITERATIONS):
            before, self.price = self.price, problem.solve(self._surcharges)
            tolerance = self._setting.market.tolerance * largest(self.price)
            if self._tariffs is None or (iteration and largest(self.price - before) <= tolerance):
                self.plans = problem.plans()
                return
            pace = 1 / max(1, iteration - 3)
            latest = self.price, self._book.bids.copy()
            old = basis or latest
            basis = old[0] + pace * (latest[0] - old[0]), old[1] + pace * (latest[1] - old[1])
            self._surcharges = self._tariffs.surcharges(*basis)
        raise SolveError(f"the tariffs did not settle in {_TARIFF_ITERATIONS} solves")
