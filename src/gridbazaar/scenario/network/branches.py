"""Each line, transformer and switch as one equivalent circuit: an impedance between two shunts."""

import math
from typing import Any

from gridbazaar.common.errors import InputError
from gridbazaar.scenario.network.schema import Branch, LineRow, TransformerRow


def electrical(branch: Branch, start_kv: float, end_kv: float, mega: float) -> dict[str, Any]:
    """The fields of a `Line`. `mega` is the scenario's units of power in a megawatt."""
    if isinstance(branch, TransformerRow):
        return _transformer(branch, start_kv, end_kv, mega)
    assert isinstance(branch, LineRow)
    if not math.isclose(start_kv, end_kv):
        raise InputError(f"joins {start_kv:g} kV to {end_kv:g} kV, which needs a transformer")
    by_current = math.sqrt(3) * end_kv * (branch.max_current or 0) / 1e3 * mega
    limit = min(filter(None, (branch.limit, by_current)), default=None)
    return {"r": branch.r, "x": branch.x, "b": branch.b, "g": branch.g, "limit": limit}


def _transformer(
    row: TransformerRow, start_kv: float, end_kv: float, mega: float
) -> dict[str, Any]:
    if row.resistance > row.impedance:
        raise InputError(f"resistance ({row.resistance:g}) is above impedance ({row.impedance:g})")
    if row.iron_loss > row.rating:
        raise InputError(f"iron_loss ({row.iron_loss:g}) is above rating ({row.rating:g})")
    from_kv, to_kv = row.from_kv or start_kv, row.to_kv or end_kv
    from_tap, to_tap = 1 + row.from_tap / 100, 1 + row.to_tap / 100
    ratio = (from_kv * from_tap) / (to_kv * to_tap) / (start_kv / end_kv)
    if not 0.5 < ratio < 2:
        raise InputError(
            f"is wound for {from_kv:g} to {to_kv:g} kV, but joins {start_kv:g} to {end_kv:g} kV"
        )
    ohms = (to_kv * to_tap) ** 2 / (row.rating / mega)
    leakage = complex(row.resistance, math.sqrt(row.impedance**2 - row.resistance**2)) / 100
    iron = row.iron_loss / row.rating
    core = complex(iron, -math.sqrt(max((row.no_load_current / 100) ** 2 - iron**2, 0)))
    # The core lies between the two halves of the leakage. This turns that T into an equal Π.
    spread = 1 + leakage * core / 4
    series, shunt = leakage * spread * ohms, core / spread / ohms * 1e6
    return {
        "r": max(series.real, 0),
        "x": series.imag,
        "g": shunt.real,
        "b": shunt.imag,
        "ratio": ratio,
        "limit": (row.limit or row.rating) * end_kv / to_kv,
        "start_share": from_tap / to_tap,
        "is_transformer": True,
    }
