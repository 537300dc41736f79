"""Running one agent's strategy: what it is given, what is accepted from it, and what it saves."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from io import BytesIO
from pathlib import Path
from types import MappingProxyType
from typing import Any

import numpy as np
from msgspec import DecodeError, msgpack
from msgspec.structs import replace

from gridbazaar.agents.delivery import nominal, pinned
from gridbazaar.agents.orders import OrderSet, PlacedOrders, at_any_price, best_answer, read_orders
from gridbazaar.agents.strategies.base import Optimiser, Situation, Strategy
from gridbazaar.agents.strategies.built_in import STRATEGIES
from gridbazaar.agents.strategies.optimiser import StrategyOptimiser
from gridbazaar.common.arrays import Array, read_only
from gridbazaar.common.errors import InputError, located, require_format, suggestion
from gridbazaar.common.plugins import defined_at, load_class
from gridbazaar.common.plugins.timeout import Deadline
from gridbazaar.common.seeding import stream
from gridbazaar.devices.base import Device
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.protocols.messages import ENERGY, Bill, Quote, Surcharge
from gridbazaar.solvers.agent_problem import AgentProblem
from gridbazaar.time.horizon import Horizon

_MOST_RELAPSES = 3
FORMAT = 1
_ARRAY = 1


def make_strategy(spec: AgentSpec, setting: Setting, folder: Path | None) -> Strategy:
    """The agent's own instance, which shares nothing with another agent's or another run's."""
    given = spec.strategy
    if given is None:
        return Optimiser()
    with located(f"agent '{spec.name}': strategy"):
        if isinstance(given, str):
            given = load_class(given, Strategy, folder, STRATEGIES)
        kind: type[Strategy] = given if isinstance(given, type) else type(given)
        if not issubclass(kind, Strategy):
            raise InputError(f"should be a name, module:Class or a Strategy, not {given!r}")
        if kind.bid is Strategy.bid and kind.orders is Strategy.orders:
            raise InputError(
                f"{defined_at(kind)} has no method bid(self, quote), and no orders(self, quote)"
            )
        if given is kind:
            _check_options(kind, spec.options)
        elif spec.options:
            raise InputError("options go to a class, but this is an object that is already built")

        def build() -> Strategy:
            built: Strategy = kind(**deepcopy(spec.options)) if given is kind else deepcopy(given)
            return built

        return Deadline(setting.market.deadline).call(build)


def _writes(strategy: Strategy, method: str) -> bool:
    return getattr(type(strategy), method) is not getattr(Strategy, method)


def _check_options(kind: type, options: Mapping[str, Any]) -> None:
    signature = inspect.signature(kind)
    try:
        signature.bind(**options)
    except TypeError as error:
        known, problem = signature.parameters, str(error)
        if unknown := next((name for name in options if name not in known), None):
            advice = suggestion(unknown, known) if known else "it takes none"
            problem = f"unknown option '{unknown}'; {advice}"
        raise InputError(f"{defined_at(kind)}: {problem}") from None


class StrategyRunner:
    """Calls a strategy. If that fails, an agent with devices bids its nominal schedule instead."""

    def __init__(self, strategy: Strategy, name: str, setting: Setting) -> None:
        self._strategy, self._name, self._setting = strategy, name, setting
        self._deadline = Deadline(setting.market.deadline)
        self.failure = ""
        """Why its latest call failed, if it did."""
        self.first_failure: str | None = None
        self.saved_state: bytes | None = None
        self._restored = True

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the day's solvers, which cannot be copied."""
        kept = {name: vars(self)[name] for name in ("first_failure", "saved_state", "_restored")}
        return type(self), (self._strategy, self._name, self._setting), kept

    def restore(self, saved: bytes) -> None:
        self.saved_state, self._restored = saved, False

    def begin(
        self,
        day: int,
        devices: Sequence[Device],
        horizon: Horizon,
        problem: AgentProblem,
        *,
        marks_up: bool,
    ) -> None:
        self._devices, self._names = devices, [device.name for device in devices]
        self._problem, self._horizon = problem, horizon
        self._optimiser = StrategyOptimiser(
            problem, devices, self._setting.units, marks_up=marks_up
        )
        self._strategy._given = Situation(
            self._name,
            MappingProxyType(dict(zip(self._names, devices, strict=True))),
            horizon,
            stream(self._setting.seed, "strategy", self._name, day),
            self._optimiser.optimise,
            self._optimiser.optimal_orders,
        )
        self._prepared, self.failure, self._relapses = False, "", 0
        self._power: Array | None = None
        self._by_device: list[Array] | None = None
        self._nominal: list[Array] | None = None

    def bid(self, quote: Quote) -> dict[str, Array]:
        """The strategy chooses the energy, and the optimiser then chooses the other products."""
        by_orders = not _writes(self._strategy, "bid")
        answer = self._answer(quote, by_orders)
        self._power = power = best_answer(answer, quote) if isinstance(answer, OrderSet) else answer
        if not quote.extras:
            return {ENERGY: power}
        behind = self._optimiser.answer_behind(power)
        return {
            **(behind[1] if behind else self._problem.solve(pinned(quote, power))),
            ENERGY: power,
        }

    def place(self, quote: Quote) -> PlacedOrders:
        """The strategy's orders in an auction. A bid of plain numbers trades at any price."""
        answer = self._answer(quote, _writes(self._strategy, "orders"))
        # A strategy with devices may have planned for the price, so a forecast could change its
        # orders.
        provisional, firm = bool(self._devices) and not quote.forecast, not self._devices
        if isinstance(answer, OrderSet):
            self._power = None
            return PlacedOrders(answer, provisional, firm)
        behind = None if self.failure else self._optimiser.orders_behind(answer, quote)
        self._power = None if behind else answer
        return PlacedOrders(behind.orders if behind else at_any_price(answer), provisional, firm)

    def problem_behind(self) -> AgentProblem | None:
        """The optimiser's problem, if the latest bid is just its answer."""
        behind = None if self._power is None else self._optimiser.answer_behind(self._power)
        return behind[0] if behind else None

    def wishes(self, traded: Array) -> list[Array] | None:
        """The power that the strategy chose for each device, if it chose them separately."""
        if self._power is None or not np.array_equal(self._power, traded):
            return None
        behind = self._optimiser.answer_behind(traded)
        if self._by_device is None and behind and behind[0] is not self._problem:
            return [plan.power for plan in behind[0].plans()]
        return self._by_device

    def settled(self, bill: Bill) -> str:
        """Tell the strategy of its day, and keep what it saves. Returns its fault, if any."""
        end, strategy = self._horizon.settled, self._strategy
        own = replace(
            bill,
            power=bill.power[:end].copy(),
            price=bill.price[:end].copy(),
            extras=bill.extras and {name: row[:end].copy() for name, row in bill.extras.items()},
        )
        try:
            if _writes(strategy, "settled"):
                self._call(partial(strategy.settled, own))
            if _writes(strategy, "save_state"):
                self.saved_state = packed(self._call(strategy.save_state))
        except InputError as error:
            return self._noted(error)
        return ""

    def _answer(self, quote: Quote, by_orders: bool) -> Array | OrderSet:
        # A strategy that fails at some prices and not at others would never let them settle.
        if self._relapses >= _MOST_RELAPSES and self._devices:
            return self._fall_back(quote)
        try:
            given = self._call(partial(self._ask, quote, by_orders))
            answer = self._read_orders(given) if by_orders else self._read(given)
        except InputError as error:
            self._relapses += not self.failure
            self.failure = self._noted(error)
            if not self._devices:
                raise InputError(self.failure) from None
            return self._fall_back(quote)
        self.failure = ""
        return answer

    def _fall_back(self, quote: Quote) -> Array:
        if self._nominal is None:
            self._nominal = [nominal(device, self._horizon, quote) for device in self._devices]
        self._by_device = self._nominal
        return sum(self._nominal, self._horizon.zeros())

    def _noted(self, error: InputError) -> str:
        self.first_failure = self.first_failure or f"strategy: {error}"
        return f"strategy: {error}"

    def _call(self, method: Callable[[], object]) -> object:
        if self.saved_state and not self._restored:
            self._deadline.call(partial(self._strategy.restore_state, unpacked(self.saved_state)))
        self._restored = True
        return self._deadline.call(method)

    def _ask(self, quote: Quote, by_orders: bool) -> object:
        if not self._prepared:
            self._strategy.prepare()
            self._prepared = True
        if quote.peaks:
            peaks = (replace(peak, counted=read_only(peak.counted)) for peak in quote.peaks)
            quote = replace(quote, peaks=tuple(peaks))
        if quote.surcharges:
            safe = (Surcharge(read_only(s.threshold), read_only(s.rate)) for s in quote.surcharges)
            quote = replace(quote, surcharges=tuple(safe))
        if not by_orders:
            return self._strategy.bid(quote)
        orders = self._strategy.orders(quote)
        # A generator is the user's code too, and must run within the deadline.
        return list(orders) if isinstance(orders, Iterator) else orders

    def _read_orders(self, given: object) -> OrderSet:
        self._by_device = None
        try:
            return read_orders(given, self._horizon.slots)
        except InputError as error:
            raise InputError(f"{defined_at(self._strategy.orders)} returned {error}") from None

    def _read(self, bid: object) -> Array:
        if not isinstance(bid, Mapping):
            self._by_device = None
            return self._numbers(bid, "")
        if bid.keys() != set(self._names):
            raise self._refusal(f"power for {list(bid)}, but the devices are {self._names}")
        self._by_device = [self._numbers(bid[name], f", for '{name}',") for name in self._names]
        return sum(self._by_device, self._horizon.zeros())

    def _numbers(self, given: Any, whose: str) -> Array:
        slots = self._horizon.slots
        try:
            power = np.array(given, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            power = None
        if power is None or given is None:
            found = "nothing" if given is None else f"a {type(given).__name__} that is not numbers"
        elif power.shape != (slots,):
            found = f"the shape {power.shape}" if power.ndim else "one number"
        elif not np.isfinite(power).all():
            slot = int(np.argmin(np.isfinite(power)))
            found = f"{power[slot]} in slot {slot}"
        else:
            return power
        raise self._refusal(f"{found}; a bid is {slots} finite numbers, one for each slot", whose)

    def _refusal(self, problem: str, whose: str = "") -> InputError:
        return InputError(f"{defined_at(self._strategy.bid)} returned{whose} {problem}")


def packed(state: object) -> bytes:
    try:
        return msgpack.encode((FORMAT, state), enc_hook=_plain)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(
            f"save_state() should return numbers, text, arrays, lists and dicts, but {error}"
        ) from None


def unpacked(saved: bytes) -> Any:
    try:
        version, state = msgpack.decode(saved, ext_hook=_array)
    except (DecodeError, TypeError, ValueError, EOFError) as error:
        raise InputError(f"its saved state cannot be read: {error}") from None
    require_format(version, FORMAT, "its saved state")
    return state


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, np.ndarray):
        raise TypeError(f"it gave a {type(value).__name__}")
    np.save(content := BytesIO(), value, allow_pickle=False)
    return msgpack.Ext(_ARRAY, content.getvalue())


def _array(code: int, content: memoryview) -> Any:
    return np.load(BytesIO(content), allow_pickle=False)
