"""What a comparison assumed, put for the reader."""

import numpy as np
import pandas as pd

from gridbazaar.arrays import Array
from gridbazaar.scenario.offers import offer
from gridbazaar.scenario.programs import PROGRAMS, Window
from gridbazaar.scenario.schema import Scenario
from gridbazaar.scenario.uncertainty import Uncertainty
from gridbazaar.studies.programs.parts import failing_parts
from gridbazaar.studies.programs.variants import value_of_lost_load


def terms(forecast: Scenario) -> pd.DataFrame:
    """Each program as it was run, defaults included."""
    programs, horizon = forecast.setting.programs, forecast.setting.time.whole()
    assert programs is not None
    # An emergency's incentive only shows while it is called.
    emergency = programs.edrp.model_copy(update={"events": horizon.full(1)})
    rows = []
    for program in PROGRAMS:
        offered = offer(programs.model_copy(update={"active": program, "edrp": emergency}), horizon)
        if offered.price is not None:
            rows.append((program, f"a price of {_span(offered.price)}"))
            continue
        called = offered.incentive > 0
        when = "during outages" if program == "edrp" else f"for {called.sum() * horizon.hours:g} h"
        text = f"an incentive of {_span(offered.incentive[called])} {when}"
        if program == "ic":
            text += f"; {programs.ic.refusal:.0%} refuse, and pay {_span(offered.penalty[called])}"
        rows.append((program, text))
    return pd.DataFrame(rows, columns=["program", "terms"])


def stand_ins(forecast: Scenario) -> list[str]:
    """The inputs that are defaults because the scenario does not give them."""
    programs, units = forecast.setting.programs, forecast.setting.units
    assert programs is not None and programs.periods is not None
    uncertainty = forecast.setting.uncertainty or Uncertainty()
    written = dict(forecast.source.get("programs") or {}), dict(uncertainty)
    given = {key for section in written for key, value in section.items() if value is not None}
    rates = {rule.of: rule for rule in failing_parts(forecast, None).values()}
    unpriced = ", ".join(program for program in PROGRAMS if program not in {*given, "rtp"})
    defaults = {
        "participation": f"{programs.participation:.0%} of each fixed load takes part.",
        "elasticity": "The elasticities are those of Imani and others.",
        "base_price": f"The base price is the mean, {programs.base_price:.4g} {units.price}.",
        "periods": f"The periods follow the load: low {_hours(programs.periods.low)}; "
        f"peak {_hours(programs.periods.peak)}.",
        "terms": unpriced and f"The terms of {unpriced} are multiples of the base price.",
        "lost_load": f"Lost load costs {value_of_lost_load(forecast):.4g} {units.price}.",
        "outages": " ".join(
            f"A {kind} fails every {1 / rule.failure_rate:,.0f} h, for {1 / rule.repair_rate:g} h."
            for kind, rule in rates.items()
        ),
    }
    return [text for key, text in defaults.items() if text and key not in given]


def _span(values: Array) -> str:
    ends = (np.min(values), np.max(values)) if len(values) else (0,)
    return " to ".join(dict.fromkeys(f"{end:.4g}" for end in ends))


def _hours(windows: tuple[Window, ...]) -> str:
    return ", ".join(f"{start:02.0f}:00-{end:02.0f}:00" for start, end in windows) or "never"
