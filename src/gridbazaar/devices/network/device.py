"""The network as one of the operator's devices: it buys at some buses and sells at the others."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from pydantic import Field, InstanceOf
from pydantic.json_schema import SkipJsonSchema

from gridbazaar.common.arrays import Array, largest
from gridbazaar.common.errors import InputError
from gridbazaar.devices.base import Device, Expression, Formulation, Plan, Rows, cp
from gridbazaar.devices.network.arrays import NetworkArrays
from gridbazaar.devices.network.branch_flow import BranchFlow, Tangent, tightened
from gridbazaar.devices.network.feeder import Bus, Feeder, Line
from gridbazaar.devices.network.power_flow import PowerFlow, solve_power_flow
from gridbazaar.protocols.messages import ENERGY, Range
from gridbazaar.time.horizon import Horizon

_LEAST_PRICE_SHARE = 0.05


class Network(Device, Feeder):
    """Made from a scenario's `network`. It commits only to plans that pass the AC check."""

    kind = "network"
    role = "network"
    chart_label = "Network losses"

    tangent: SkipJsonSchema[InstanceOf[Tangent] | None] = Field(None, exclude=True, repr=False)
    self_supply: SkipJsonSchema[Any] = Field(None, exclude=True, repr=False)
    """By agent, what it supplies itself: as it last reported, or in `central` as an expression."""

    def check(self, horizon: Horizon) -> None:
        if not self.connections:
            raise InputError("a network is written in the scenario's `network`, not as a device")

    def during(self, horizon: Horizon) -> Self:
        """NetworkArrays cuts the series, as most of them lie inside the parts."""
        return self

    def formulate(self, horizon: Horizon) -> Formulation:
        layout = NetworkArrays(self, horizon.first, horizon.slots)
        own = self.by_connection(self.self_supply or {}, horizon)
        model = BranchFlow(layout, self.tangent, _joined([own[c] for c in layout.self_supplying]))

        def row(flat: Expression, place: int) -> Expression:
            return flat[place * horizon.slots : (place + 1) * horizon.slots]

        power = row(model.taken, 0)
        states = self.given_states(power, own) | {
            f"_support_{bus}": row(model.support, place)
            for place, bus in enumerate(model.supporting)
        }
        extras = {name: row(model.taken, place) for place, name in enumerate(self.products, 1)}
        return Formulation(power, model.constraints, model.cost, states, extras)

    def operated_network(self) -> Self:
        return self

    def extra_limits(self, horizon: Horizon) -> dict[str, Range | None]:
        return dict.fromkeys(self.products)

    def ask(self, horizon: Horizon) -> Array | None:
        return None if self.supply_price is None else self.supply_price[horizon.span]

    def commit(self, plan: Plan, horizon: Horizon, price: Array, draw: float) -> Self:
        flow = self.power_flow(plan, horizon)
        if flow.passed.all():
            return self
        typical = largest(price) if (ask := self.ask(horizon)) is None else largest([price, ask])
        worth = np.maximum(np.abs(price), _LEAST_PRICE_SHARE * (typical or 1.0))
        tangent = tightened(self.tangent, flow, ~flow.passed, worth)
        return self.model_copy(update={"tangent": tangent})

    def incurred(self, plan: Plan, horizon: Horizon) -> Array:
        """Losses are bought in the market, and so are already in the suppliers' costs."""
        return horizon.zeros()

    def tables(self, plan: Plan, horizon: Horizon) -> dict[str, Rows]:
        flow = self.power_flow(plan, horizon)
        buses, lines = _buses(flow, self.buses), _lines(flow, self.lines)
        return {"buses": buses, "lines": lines, "ac_check": _check(flow)}

    def by_connection(self, supply: Mapping[str, Expression], horizon: Horizon) -> list[Expression]:
        """Each connection's self-supply, from that of its agents."""
        return [
            sum((supply[name] for name in c.self_supplying if name in supply), horizon.zeros())
            for c in self.connections
        ]

    def given_states(
        self, at_slack: Expression, own: Iterable[Expression]
    ) -> dict[str, Expression]:
        """What a plan must hold for its power flow. `own` is each connection's self-supply."""
        return {"_at_slack": at_slack} | {
            f"_self_supply_{place}": supply
            for place, supply in enumerate(own)
            if self.connections[place].self_supplying
        }

    @property
    def products(self) -> list[str]:
        return [f"{ENERGY}@{connection.name}" for connection in self.connections[1:]]

    def power_flow(self, plan: Plan, horizon: Horizon) -> PowerFlow:
        layout = NetworkArrays(self, horizon.first, len(plan.power))
        taken = [plan.states["_at_slack"], *(plan.extras[name] for name in self.products)]
        drawn = -np.array(taken) / layout.base
        loads = drawn.copy()
        for place in layout.self_supplying:
            loads[place] += plan.states[f"_self_supply_{place}"] / layout.base
        reactive = layout.by_bus(layout.load_ratio[:, None] * loads) + layout.fixed_reactive
        for bus in range(layout.buses):
            reactive[bus] -= plan.states.get(f"_support_{bus}", 0.0)
        demand = layout.by_bus(drawn) + 1j * reactive * layout.energised
        return solve_power_flow(layout, demand.astype(np.complex128))


def network_among(devices: Iterable[Device]) -> Network | None:
    return next(filter(None, (device.operated_network() for device in devices)), None)


def _joined(rows: Sequence[Expression]) -> Expression:
    """Numbers are joined by NumPy, as cvxpy would take long to compile many small pieces."""
    if all(isinstance(row, np.ndarray) for row in rows):
        return np.concatenate(rows) if rows else None
    return cp.hstack(rows)


def _buses(flow: PowerFlow, buses: Sequence[Bus]) -> Rows:
    layout = flow.layout
    demand = (flow.demand - flow.unscheduled) * layout.base
    return _long(
        bus=[[bus.name] for bus in buses],
        voltage=flow.voltage,
        power=demand.real,
        reactive=demand.imag,
        state=np.select([layout.on_grid, layout.energised], ["grid", "island"], "dead"),
    )


def _lines(flow: PowerFlow, lines: Sequence[Line]) -> Rows:
    layout = flow.layout
    return _long(
        line=[[line.name] for line in lines],
        from_bus=[[line.start] for line in lines],
        to_bus=[[line.end] for line in lines],
        power=flow.entering.real * layout.base,
        reactive=flow.entering.imag * layout.base,
        loading=np.where(np.isfinite(layout.limit)[:, None], flow.loading, np.nan),
        loss=flow.loss * layout.base,
        live=layout.live,
    )


def _check(flow: PowerFlow) -> Rows:
    layout = flow.layout
    voltage = np.where(layout.energised, flow.voltage, np.nan)
    loading = flow.loading[np.isfinite(layout.limit)]
    return {
        "slot": np.arange(layout.slots),
        "losses": flow.loss.sum(axis=0) * layout.base,
        "lowest_voltage": np.fmin.reduce(voltage),
        "highest_voltage": np.fmax.reduce(voltage),
        "highest_loading": np.fmax.reduce(loading, initial=np.nan),
        "mismatch": flow.mismatch * layout.base,
        "passed": flow.passed,
    }


def _long(**columns: Any) -> Rows:
    """From a row per part and a column per slot, to a row for each part in each slot."""
    grids = np.broadcast_arrays(*map(np.asarray, columns.values()))
    parts, slots = grids[0].shape
    flat = {name: grid.T.ravel() for name, grid in zip(columns, grids, strict=True)}
    return {"slot": np.repeat(np.arange(slots), parts), **flat}
