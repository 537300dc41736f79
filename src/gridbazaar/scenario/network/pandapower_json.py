"""Reading what pandapower's `to_json` writes, as plain data: nothing that it names is imported."""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import folded
from gridbazaar.scenario.network.records import INDEX, TableRow
from gridbazaar.scenario.series.encoding import read_unicode

TABLES = {
    "bus": "buses",
    "line": "lines",
    "trafo": "transformers",
    "switch": "switches",
    "load": "loads",
    "sgen": "generation",
    "storage": "loads",
    "ext_grid": "grids",
}
"""Those of pandapower's tables that are used, each with the one of ours that it fills."""

_MOST_BYTES = 500_000_000
_REMARKS = {
    "storage": "each storage unit keeps to its p_mw, as in a power flow; to let the market "
    "schedule them, use `omit: [storage]` and add agents with batteries",
    "poly_cost": "poly_cost is not used: costs come from the scenario's agents",
    "pwl_cost": "pwl_cost is not used: costs come from the scenario's agents",
}
# A change to one of these options of a power flow changes the network that it solves.
_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "tdpf": False,
    "neglect_open_switch_branches": False,
}


@dataclass(frozen=True)
class NetworkFile:
    records: dict[str, list[TableRow]]
    """By pandapower's name for the table."""
    hertz: float | None


def read_network(path: Path, omit: Collection[str], warnings: list[str]) -> NetworkFile:
    """Elements in service that are not modelled are refused, unless their table is omitted."""
    net = _contents(path)
    frames = {name: part for name, part in net.items() if _class_of(part) == "DataFrame"}
    for name in omit:
        if name not in frames:
            raise InputError(f"omit: it has no table '{name}'; {suggestion(name, frames)}")
    _check_options(net.get("user_pf_options"))
    records = {}
    for name, frame in frames.items():
        if name in omit or name.startswith(("res_", "_")):
            continue
        with located(name):
            rows = list(_records(f"{path.name}, {name}", frame))
        if rows and name in _REMARKS:
            warnings.append(f"network: {path.name}: {_REMARKS[name]}")
        if name in TABLES:
            records[name] = rows
        elif used := sum(_is_element(row) and row.flag("in_service") for row in rows):
            raise InputError(
                f"its table '{name}' has {used} element{'s' * (used > 1)} in service, of a kind "
                f"that is not modelled; to go on without, use `omit: [{name}]`"
            )
    if not records.get("bus"):
        raise InputError("has no buses")
    hertz = net.get("f_hz")
    hertz = hertz.get("_object") if isinstance(hertz, Mapping) else hertz
    try:
        return NetworkFile(records, None if hertz is None else float(hertz))
    except (TypeError, ValueError):
        raise InputError(f"f_hz: should be a number, not {hertz!r:.40}") from None


def _contents(path: Path) -> Mapping[str, Any]:
    whole = _parsed(read_unicode(path, _MOST_BYTES, "save it as UTF-8"))
    net = _parsed(whole.get("_object")) if _class_of(whole) == "pandapowerNet" else None
    if not isinstance(net, Mapping):
        raise InputError("is not a network as to_json writes it in pandapower 2 or later")
    return net


def _parsed(value: Any) -> Any:
    """pandapower nests JSON as text inside JSON."""
    try:
        return json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError) as error:
        raise InputError(f"is not JSON, or is damaged ({error})") from None


def _class_of(part: object) -> object:
    return part.get("_class") if isinstance(part, Mapping) else None


def _check_options(options: object) -> None:
    for name, usual in _OPTIONS.items():
        if isinstance(options, Mapping) and options.get(name, usual) != usual:
            raise InputError(f"user_pf_options: only {name} = {usual!r} is modelled")


def _records(place: str, frame: Mapping[str, Any]) -> Iterator[TableRow]:
    table = _parsed(frame.get("_object"))
    try:
        if frame.get("orient", "split") == "split":
            columns = table["columns"]
            rows = list(zip(table["index"], table["data"], strict=True))
        else:
            columns = list(table)
            rows = [(at, [table[c][at] for c in columns]) for at in next(iter(table.values()), ())]
        names = [folded(str(column)) for column in columns]
        for index, row in rows:
            cells = dict(zip(names, map(_text, row), strict=True))
            yield TableRow(f"{place} {index}", cells | {INDEX: _text(index)})
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError("is not a table as pandapower writes it") from None


def _text(value: object) -> str:
    return "" if value is None else str(value).strip()


def _is_element(row: TableRow) -> bool:
    """Other tables hold measurements, costs, drawings and the like."""
    return "in_service" in row.columns
