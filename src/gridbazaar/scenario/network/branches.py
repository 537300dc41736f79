"""Buses and lines from their rows. Transformers and closed switches become lines."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from gridbazaar.devices.network.parts import Bus, Line
from gridbazaar.errors import InputError, located, suggestion
from gridbazaar.scenario.network.section import Branch, BusRow, LineRow, Section, TransformerRow


def make_buses(section: Section, rows: list[BusRow], branches: Sequence[Branch]) -> dict[str, Bus]:
    """With no table of buses, they are the ends of the lines."""
    ends = dict.fromkeys(bus for branch in branches for bus in (branch.start, branch.end))
    rows = rows or [BusRow(name=name) for name in ends]
    require_unique("buses", (row.name for row in rows))
    buses = {}
    for row in rows:
        with located(f"bus '{row.name}'"):
            buses[row.name] = _bus(section, row)
    return buses


def make_lines(branches: Sequence[Branch], buses: Mapping[str, Bus], mega: float) -> list[Line]:
    """Those in service. `mega` is the scenario's units of power in a megawatt."""
    lines = []
    for branch in filter(lambda branch: branch.in_service, branches):
        name = branch.name or f"{branch.start}-{branch.end}"
        with located(f"line '{name}'"):
            if branch.start == branch.end:
                raise InputError(f"starts and ends at bus '{branch.start}'")
            kv = [known_bus(bus, buses).kv for bus in (branch.start, branch.end)]
            fields = _electrical(branch, kv[0], kv[1], mega)
        lines.append(Line(name=name, start=branch.start, end=branch.end, **fields))
    require_unique("lines", (line.name for line in lines))
    return lines


def known_bus(name: str, buses: Mapping[str, Bus]) -> Bus:
    if name not in buses:
        raise InputError(f"unknown bus '{name}'; {suggestion(name, buses)}")
    return buses[name]


def require_unique(plural: str, names: Iterable[str]) -> None:
    for name, uses in Counter(names).most_common(1):
        if uses > 1:
            raise InputError(f"{uses} {plural} are called '{name}'; names must differ")


def _bus(section: Section, row: BusRow) -> Bus:
    if (kv := row.kv or section.kv) is None:
        raise InputError("has no nominal voltage: give kv, here or for the whole network")
    low, high = row.min_voltage or section.min_voltage, row.max_voltage or section.max_voltage
    if low > high:
        raise InputError(f"min_voltage ({low:g}) is above max_voltage ({high:g})")
    return Bus(**dict(row) | {"kv": kv, "min_voltage": low, "max_voltage": high})


def _electrical(branch: Branch, start_kv: float, end_kv: float, mega: float) -> dict[str, Any]:
    if isinstance(branch, TransformerRow):
        return _transformer(branch, start_kv, end_kv, mega)
    if not math.isclose(start_kv, end_kv):
        raise InputError(f"joins {start_kv:g} kV to {end_kv:g} kV, which needs a transformer")
    if not isinstance(branch, LineRow):
        return {"r": 0.0, "x": 0.0}
    by_current = math.sqrt(3) * end_kv * (branch.max_current or 0) / 1e3 * mega
    limit = min(filter(None, (branch.limit, by_current)), default=None)
    return {"r": branch.r, "x": branch.x, "b": branch.b, "limit": limit}


def _transformer(
    row: TransformerRow, start_kv: float, end_kv: float, mega: float
) -> dict[str, Any]:
    if row.resistance > row.impedance:
        raise InputError(f"resistance ({row.resistance:g}) is above impedance ({row.impedance:g})")
    from_kv, to_kv = row.from_kv or start_kv, row.to_kv or end_kv
    ratio = (from_kv / to_kv) / (start_kv / end_kv)
    if not 0.5 < ratio < 2:
        raise InputError(
            f"is wound for {from_kv:g} to {to_kv:g} kV, but joins {start_kv:g} to {end_kv:g} kV"
        )
    ohms = to_kv**2 / (row.rating / mega) / 100
    return {
        "r": row.resistance * ohms,
        "x": math.sqrt(row.impedance**2 - row.resistance**2) * ohms,
        "ratio": ratio,
        "limit": row.rating * end_kv / to_kv,
    }
