"""From the curve of power that a slot can spare to that of the energy which a battery gains."""

from gridbazaar.arrays import Array
from gridbazaar.solvers.fast.curves import (
    AT,
    QUANTITY,
    Curve,
    least_at,
    put,
    section,
)
from gridbazaar.solvers.fast.jit import kernel
from gridbazaar.solvers.fast.layout import (
    FACTOR,
)


@kernel
def inflow_curve(
    points: Array, spare: Curve, battery: Array, most_in: float, most_out: float, wear: float
) -> int:
    """The curve of what flows into the store, with the discharge as each point's share.

    Below some negative price it pays to burn energy, by charging and discharging at once.
    """
    gain, drain = battery[0, FACTOR], battery[1, FACTOR]
    first = out = spare[1]
    turn = -most_out
    if drain > gain and most_in > 0 and most_out > 0:
        burning = -wear * gain / (drain - gain)
        if points[spare[0], AT] < burning:
            turn = min(max(least_at(points, spare, burning), turn), most_in)
            both = most_in - most_out
            out = _charging(points, spare, -most_out, min(turn, both), most_out, gain, drain, out)
            out = _discharging(points, spare, both, turn, most_in, gain, drain, wear, out)
            for spent in (min(most_out, most_in - turn), max(-turn, 0.0)):
                out = put(points, out, burning / gain, gain * (turn + spent) - drain * spent, spent)
    out = _discharging(points, spare, turn, 0.0, 0.0, gain, drain, wear, out)
    out = _charging(points, spare, max(turn, 0.0), most_in, 0.0, gain, drain, out)
    if out == first:
        return put(points, out, 0.0, 0.0, 0.0)
    for row in range(first + 1, out):  # Rounding must not make the curve turn back.
        points[row, AT] = max(points[row, AT], points[row - 1, AT])
        points[row, QUANTITY] = max(points[row, QUANTITY], points[row - 1, QUANTITY])
    return out


@kernel
def _charging(
    points: Array,
    spare: Curve,
    least: float,
    most: float,
    discharge: float,
    gain: float,
    drain: float,
    out: int,
) -> int:
    """The stretch of battery power over which the charge rises, at a steady discharge."""
    end = section(points, spare, least, most, out) if least < most else out
    for row in range(out, end):
        inflow = gain * (points[row, QUANTITY] + discharge) - drain * discharge
        put(points, row, points[row, AT] / gain, inflow, discharge)
    return end


@kernel
def _discharging(
    points: Array,
    spare: Curve,
    least: float,
    most: float,
    charge: float,
    gain: float,
    drain: float,
    wear: float,
    out: int,
) -> int:
    """The stretch of battery power over which the discharge falls, at a steady charge."""
    end = section(points, spare, least, most, out) if least < most else out
    for row in range(out, end):
        discharge = charge - points[row, QUANTITY]
        price = (points[row, AT] - wear) / drain
        put(points, row, price, gain * charge - drain * discharge, discharge)
    return end
