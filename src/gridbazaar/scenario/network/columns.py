"""What each column of a network's tables means, under our own names and under pandapower's."""

import cmath
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from gridbazaar.common.errors import InputError, located, some_names
from gridbazaar.scenario.network.records import INDEX, TableRow

Row: TypeAlias = dict[str, Any]

HEADINGS = {
    "buses": ("name", "kv", "bus", "vn_kv", "min_voltage", "max_voltage", INDEX),
    "lines": ("from", "to", "r", "x", "from_bus", "to_bus"),
    "transformers": ("from", "to", "rating", "impedance", "hv_bus", "lv_bus"),
    "switches": ("from", "to", "bus", "element", "from_bus", "to_bus"),
    "loads": ("bus", "power", "p_mw", "p_kw"),
    "generation": ("bus", "power", "p_mw", "p_kw"),
}
"""The columns by which each table's header is recognised."""

# Labels and results, and what matters only to studies of faults, unbalance or heat.
_HARMLESS = {
    *("unnamed:_0", "type", "std_type", "zone", "geo", "description", "subnet", "substation"),
    *("voltlvl", "profile", "phys_type", "vm_pu", "va_degree", "shift_degree", "sn_mva"),
    *("slack_weight", "vector_group", "oltc", "id_characteristic_table", "current_source"),
    *("tap_min", "tap_max", "tap2_min", "tap2_max", "autotap", "autotapside", "autotapsetp"),
    *("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km", "g0_us_per_km", "endtemp_degree"),
    *("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial", "xn_ohm"),
    *("alpha", "temperature_degree_celsius", "q_mm2", "k", "rx", "generator_type"),
    *("s_sc_max_mva", "s_sc_min_mva", "rx_max", "rx_min", "x0x_max", "r0x0_max", "p_disp_mw"),
    *("soc_percent", "min_e_mwh", "max_e_mwh", "efficiency_percent"),
    *("self_discharge_percent_per_day", "curve_style", "id_q_capability_characteristic"),
}
_PANDAPOWERS_OWN = ("vn_kv", "from_bus", "hv_bus", "et", "p_mw")
_IDLE = ("0", "0.0", "0,0", "false")
_RANGES = ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar", "reactive_capability_curve")
# The share of a closed switch's impedance that is reactance, as pandapower has it.
_SWITCH_REACTANCE = 1 / math.sqrt(5)


@dataclass
class FieldRow:
    """A row in the scenario's own fields."""

    place: str
    fields: Row
    from_file: bool = False
    index: str | None = None
    """What pandapower's other tables call it."""
    from_pandapower: bool = False


@dataclass(frozen=True)
class Translator:
    mega: float
    """The scenario's units of power in a megawatt."""
    hertz: float
    warnings: list[str]

    def entries(self, table: str, records: Iterable[TableRow], source: str) -> Iterator[FieldRow]:
        translate: Callable[[TableRow], Row] = getattr(self, f"_{table}")
        unused: dict[str, None] = {}
        own_index = ("bus",) if table == "buses" else ()
        for record in records:
            with located(record.place):
                index = record.text(*own_index, "line", "trafo", "switch", "load", "sgen", INDEX)
                index = index and index.removesuffix(".0")
                fields = {name: v for name, v in translate(record).items() if v is not None}
            unused |= {
                column: None
                for column, cell in record.left.items()
                if column not in _HARMLESS and cell.lower() not in _IDLE
            }
            theirs = not record.columns.isdisjoint((*own_index, *_PANDAPOWERS_OWN))
            yield FieldRow(record.place, fields, True, index, theirs)
        if unused:
            self._warn(f"{source}: these columns are not used: {', '.join(unused)}")

    def _warn(self, text: str) -> None:
        if (warning := f"network: {text}") not in self.warnings:
            self.warnings.append(warning)

    def _buses(self, cells: TableRow) -> Row:
        highest = cells.number(max_voltage=1, max_vm_pu=1)
        return {
            "name": cells.text("name"),
            "kv": cells.number(kv=1, vn_kv=1),
            # pandapower writes 0 and 2 for a bus that was given no limits.
            "min_voltage": cells.number(min_voltage=1, min_vm_pu=1) or None,
            "max_voltage": None if highest == 2 else highest,
            "reactive": cells.number(reactive=1),
            "compensation": cells.number(compensation=1),
            "in_service": cells.flag("in_service"),
        }

    def _lines(self, cells: TableRow) -> Row:
        km, count = cells.number(length_km=1), _positive(cells, parallel=1)
        if km is None and any(column.endswith("_per_km") for column in cells.left):
            raise InputError("values per km need a length_km")
        km, rated = km or 0.0, count * _derating(cells)
        return _branch(cells) | {
            "r": cells.number(r=1 / count, r_ohm=1 / count, r_ohm_per_km=km / count),
            "x": cells.number(x=1 / count, x_ohm=1 / count, x_ohm_per_km=km / count),
            "b": cells.number(b=count, c_nf_per_km=2e-3 * math.pi * self.hertz * km * count),
            "g": cells.number(g=count, g_us_per_km=km * count),
            "limit": cells.number(limit=rated),
            "max_current": cells.number(max_current=rated, max_i_ka=1e3 * rated),
        }

    def _transformers(self, cells: TableRow) -> Row:
        count = _positive(cells, parallel=1)
        for column in ("tap_dependency_table", "tap_dependent_impedance"):
            if cells.flag(column, default=False):
                raise InputError(
                    f"{column}: a tap's table of characteristics is not modelled; give the "
                    "ratio and the impedance of the present position, and make this false"
                )
        for column in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
            if cells.number(**{column: 1}) not in (None, 0.5):
                raise InputError(f"{column}: only 0.5, an even split between windings, is modelled")
        rating = cells.number(rating=count, sn_mva=self.mega * count)
        share, limit = _derating(cells), cells.number(limit=count)
        row = _branch(cells) | {
            "rating": rating,
            "limit": (limit or rating or 0) * share if limit or share != 1 else None,
            "impedance": cells.number(impedance=1, vk_percent=1),
            "resistance": cells.number(resistance=1, vkr_percent=1),
            "from_kv": cells.number(from_kv=1, vn_hv_kv=1),
            "to_kv": cells.number(to_kv=1, vn_lv_kv=1),
            "iron_loss": cells.number(iron_loss=count, pfe_kw=self.mega / 1e3 * count),
            "no_load_current": cells.number(no_load_current=1, i0_percent=1),
        }
        taps = {end: 1 + (cells.number(**{end: 0.01}) or 0) for end in ("from_tap", "to_tap")}
        for changer in ("tap", "tap2"):
            if tap := self._tap(cells, changer, str(row["name"] or f"{row['from']}-{row['to']}")):
                taps[tap[0]] *= tap[1]
        return row | {end: 100 * (factor - 1) for end, factor in taps.items()}

    def _tap(self, cells: TableRow, tap: str, name: str) -> tuple[str, float] | None:
        """The winding that a tap changer is on, and what it multiplies that voltage by."""
        position, neutral, percent, degrees = (
            cells.number(**{f"{tap}_{column}": 1})
            for column in ("pos", "neutral", "step_percent", "step_degree")
        )
        side, kind = cells.text(f"{tap}_side"), cells.text(f"{tap}_changer_type")
        only_shifts = cells.flag(f"{tap}_phase_shifter", default=False)
        if position is None or position == (neutral or 0):
            return None
        if kind is None and f"{tap}_changer_type" in cells.columns:
            self._warn(
                f"transformer '{name}' has {tap}_pos {position:g} but no {tap}_changer_type, so "
                "its tap is neutral, as in pandapower; to move it, set from_tap or to_tap"
            )
            return None
        # A shift of phase alone changes no flow in a radial network.
        if only_shifts or (kind := (kind or "ratio").lower()) == "ideal":
            return None
        if kind not in ("ratio", "symmetrical"):
            raise InputError(f"{tap}_changer_type: '{kind}' is not modelled")
        end = {"hv": "from_tap", "lv": "to_tap"}.get((side or "").lower())
        if end is None or neutral is None or percent is None:
            raise InputError(
                f"{tap}_pos needs {tap}_neutral, {tap}_step_percent and a {tap}_side of hv or lv"
            )
        step = cmath.rect((position - neutral) * percent / 100, math.radians(degrees or 0))
        return end, abs(1 + step)

    def _switches(self, cells: TableRow) -> Row:
        """In pandapower a switch joins a bus to another, or to a line or a transformer."""
        tables = {"b": None, "l": "lines", "t": "transformers", "t3": "trafo3w"}
        if (kind := (cells.text("et") or "b").lower()) not in tables:
            raise InputError(f"et: should be b, l or t, not '{kind}'")
        reactance = cells.number(z_ohm=_SWITCH_REACTANCE) or 0.0
        return _branch(cells) | {
            "on": tables[kind],
            "r": cells.number(r=1) or 2 * reactance,
            "x": cells.number(x=1) or reactance,
            "max_current": cells.number(max_current=1, in_ka=1e3) or None,
        }

    def _loads(self, cells: TableRow) -> Row:
        share = 1.0 if (scaling := cells.number(scaling=1)) is None else scaling
        mega, kilo = share * self.mega, share * self.mega / 1e3
        in_service = cells.flag("in_service")
        varying = [c for c in list(cells.left) if c.startswith("const_") and cells.number(**{c: 1})]
        if varying and in_service:
            raise InputError(
                f"{some_names(varying, quote='')}: a load that varies with the voltage is not "
                "modelled; set this to 0"
            )
        if cells.flag("controllable", default=False) and in_service:
            self._warn(
                "controllable loads and generators are taken at their p_mw and q_mvar; to let "
                "the market schedule one, take it out of service and add an agent in its place"
            )
        cells.text(*_RANGES)  # They bound only what is controllable.
        return {
            "name": cells.text("name"),
            "bus": cells.text("bus"),
            "power": cells.number(power=share, p_mw=mega, p_kw=kilo),
            "reactive": cells.number(reactive=share, q_mvar=mega, q_kvar=kilo),
            "in_service": in_service,
        }

    _generation = _loads

    def _grids(self, cells: TableRow) -> Row:
        cells.text("name", "controllable")
        limits = {
            "min_power": cells.number(min_p_mw=self.mega),
            "max_power": cells.number(max_p_mw=self.mega),
            "min_reactive": cells.number(min_q_mvar=self.mega),
            "max_reactive": cells.number(max_q_mvar=self.mega),
        }
        return {
            "bus": cells.text("bus"),
            "voltage": cells.number(vm_pu=1),
            "limits": {name: limit for name, limit in limits.items() if limit is not None},
            "in_service": cells.flag("in_service"),
        }


def _branch(cells: TableRow) -> Row:
    return {
        "name": cells.text("name"),
        "from": cells.text("from", "from_bus", "hv_bus", "bus"),
        "to": cells.text("to", "to_bus", "lv_bus", "element"),
        "in_service": cells.flag("in_service", "closed"),
    }


def _derating(cells: TableRow) -> float:
    """pandapower's optimiser reads a max_loading_percent of 0 as if none were given."""
    return _positive(cells, df=1) * (cells.number(max_loading_percent=0.01) or 1)


def _positive(cells: TableRow, **scale: float) -> float:
    if (value := cells.number(**scale)) is not None and value <= 0:
        raise InputError(f"{next(iter(scale))}: should be above 0, not {value:g}")
    return value or 1.0
