"""The full AC power flow of a schedule, by power-grid-model, with all slots in one batch."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridbazaar.common.arrays import Array, Mask
from gridbazaar.common.errors import SolveError
from gridbazaar.devices.network.arrays import NetworkArrays

Phasors: TypeAlias = NDArray[np.complex128]

VOLTAGE_TOLERANCE = 1e-5
"""In per unit."""
LOADING_TOLERANCE = 1e-4
"""As a share of the limit."""
MISMATCH_TOLERANCE = 1e-5
"""As a share of the peak."""

# At 1 kV and 1 MVA an ohm is one per unit, so the layout's numbers go in as they are.
_VOLTS, _WATTS = 1e3, 1e6
_SWITCH_REACTANCE = 1e-8
_STIFF_SOURCE = 1e20
_LEAST_PEAK = 1e-3


@dataclass(frozen=True)
class PowerFlow:
    """In per unit, with a row per bus or line and a column per slot."""

    layout: NetworkArrays
    demand: Phasors
    voltage: Array
    entering: Phasors
    """The power into each line at its start."""
    leaving: Phasors
    """The power out of each line at its end."""

    @cached_property
    def sending(self) -> Array:
        """The voltage in front of each line's impedance."""
        return np.asarray(self.voltage[self.layout.start] / self.layout.ratio[:, None])

    @cached_property
    def power(self) -> Phasors:
        """The power into each line's impedance."""
        layout = self.layout
        to_earth = (layout.g - 1j * layout.b)[:, None] / 2 * self.sending**2 * layout.live
        return np.asarray(self.entering - to_earth)

    @cached_property
    def loading(self) -> Array:
        """The current as a share of the limit, at whichever end that is higher."""
        layout = self.layout
        at_start = np.abs(self.entering) / np.where(layout.live, self.sending, 1)
        at_end = np.abs(self.leaving) / np.where(layout.live, self.voltage[layout.end], 1)
        shares = at_start / layout.start_limit[:, None], at_end / layout.limit[:, None]
        return np.asarray(np.maximum(*shares))

    @cached_property
    def loss(self) -> Array:
        return np.asarray((self.entering - self.leaving).real)

    @cached_property
    def unscheduled(self) -> Phasors:
        """What each bus must supply beyond the schedule. Only one that sets the voltage has any."""
        needed = self.demand.copy()
        np.add.at(needed, self.layout.start, self.entering)
        np.add.at(needed, self.layout.end, -self.leaving)
        return np.asarray(needed * self.layout.reference)

    @cached_property
    def mismatch(self) -> Array:
        """The most power in each slot that the physics needs and the schedule does not provide."""
        reactive = self.unscheduled.imag * ~self.layout.reactive_is_free
        return np.asarray(np.hypot(self.unscheduled.real, reactive).max(axis=0))

    @cached_property
    def passed(self) -> Mask:
        layout = self.layout
        beyond = np.maximum(
            layout.min_voltage[:, None] - self.voltage, self.voltage - layout.max_voltage[:, None]
        )
        peak = max(np.maximum(self.demand.real, 0).sum(axis=0).max(), _LEAST_PEAK)
        return np.asarray(
            ((beyond <= VOLTAGE_TOLERANCE) | ~layout.energised).all(axis=0)
            & (self.loading <= 1 + LOADING_TOLERANCE).all(axis=0)
            & (self.mismatch <= MISMATCH_TOLERANCE * peak)
        )


def solve_power_flow(layout: NetworkArrays, demand: Phasors) -> PowerFlow:
    # The import takes half a second, which only an operator with a network should pay.
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridBatchError

    components = _components(layout)
    by_slot: dict[str, dict[str, Any]] = {
        "generic_branch": {"from_status": layout.live, "to_status": layout.live},
        "source": {"status": layout.reference},
        "sym_load": {"p_specified": demand.real * _WATTS, "q_specified": demand.imag * _WATTS},
    }
    updates = {
        kind: _records(
            "update",
            kind,
            (layout.slots, len(components[kind])),
            id=components[kind]["id"],
            **{name: values.T for name, values in fields.items()},
        )
        for kind, fields in by_slot.items()
    }
    try:
        solved = PowerGridModel(components).calculate_power_flow(
            update_data=updates,
            error_tolerance=1e-9,
            max_iterations=50,
            output_component_types=["node", "generic_branch"],
        )
    except PowerGridBatchError as error:
        slot = layout.first + int(error.failed_scenarios[0])
        raise SolveError(f"the AC power flow has no solution in slot {slot}") from None
    lines = solved["generic_branch"].T
    entering, leaving = lines["p_from"] + 1j * lines["q_from"], -lines["p_to"] - 1j * lines["q_to"]
    return PowerFlow(layout, demand, solved["node"]["u_pu"].T, entering / _WATTS, leaving / _WATTS)


def _components(layout: NetworkArrays) -> dict[str, Any]:
    """Every bus has a load, and a source that is on while the bus sets the voltage."""
    buses, lines = np.arange(layout.buses), np.arange(len(layout.start))
    is_switch = (layout.r == 0) & (layout.x == 0)
    at_each_bus = {"node": buses, "status": 1}
    fields: dict[str, dict[str, Any]] = {
        "node": {"id": buses, "u_rated": _VOLTS},
        "source": {
            "id": buses + len(buses),
            **at_each_bus,
            "u_ref": layout.setpoint,
            "sk": _STIFF_SOURCE,
        },
        "sym_load": {"id": buses + 2 * len(buses), **at_each_bus, "type": 0},
        "generic_branch": {
            "id": lines + 3 * len(buses),
            "from_node": layout.start,
            "to_node": layout.end,
            "from_status": 1,
            "to_status": 1,
            "r1": layout.r,
            "x1": np.where(is_switch, _SWITCH_REACTANCE, layout.x),
            "g1": layout.g,
            "b1": layout.b,
            "k": layout.ratio,
        },
    }
    return {kind: _records("input", kind, len(of["id"]), **of) for kind, of in fields.items()}


def _records(dataset: str, kind: str, shape: int | tuple[int, int], **fields: Any) -> Any:
    from power_grid_model import initialize_array

    records = initialize_array(dataset, kind, shape)
    for name, values in fields.items():
        records[name] = values
    return records
