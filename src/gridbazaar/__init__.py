"""A distributed multi-agent energy market for microgrids.

The names exported here are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridbazaar.agents.orders import Order as Order
    from gridbazaar.agents.strategies.base import Strategy as Strategy
    from gridbazaar.common.errors import GridbazaarError as GridbazaarError
    from gridbazaar.common.errors import InputError as InputError
    from gridbazaar.common.fields import Clock as Clock
    from gridbazaar.common.fields import PowerSeries as PowerSeries
    from gridbazaar.common.fields import PriceSeries as PriceSeries
    from gridbazaar.common.fields import Series as Series
    from gridbazaar.devices.base import Device as Device
    from gridbazaar.devices.base import Formulation as Formulation
    from gridbazaar.devices.base import Plan as Plan
    from gridbazaar.ledger.charges.base import Charge as Charge
    from gridbazaar.market.forecasts import Forecaster as Forecaster
    from gridbazaar.market.mechanisms.base import Mechanism as Mechanism
    from gridbazaar.protocols.messages import Bill as Bill
    from gridbazaar.protocols.messages import Quote as Quote
    from gridbazaar.protocols.messages import Range as Range
    from gridbazaar.protocols.messages import Surcharge as Surcharge
    from gridbazaar.results.metering.settling import settle as settle
    from gridbazaar.results.result import Result as Result
    from gridbazaar.results.result import load_result as load_result
    from gridbazaar.scenario.loader import load_scenario as load_scenario
    from gridbazaar.scenario.scenario import Scenario as Scenario
    from gridbazaar.simulation.environment import MarketEnv as MarketEnv
    from gridbazaar.simulation.model import MarketModel as MarketModel
    from gridbazaar.simulation.page import market_page as market_page
    from gridbazaar.simulation.runner import run as run
    from gridbazaar.studies.heuristics import compare_heuristics as compare_heuristics
    from gridbazaar.studies.misreporting import measure_misreporting as measure_misreporting
    from gridbazaar.studies.programs.report import compare_programs as compare_programs
    from gridbazaar.studies.strategy_check import check_strategy as check_strategy
    from gridbazaar.studies.sweep import sweep as sweep
    from gridbazaar.time.horizon import Horizon as Horizon

# Imported on first use, so that `--help` and agent processes load only what they need.
_HOMES = {
    "Bill": "protocols.messages",
    "Charge": "ledger.charges.base",
    "Clock": "common.fields",
    "Device": "devices.base",
    "Forecaster": "market.forecasts",
    "Formulation": "devices.base",
    "GridbazaarError": "common.errors",
    "Horizon": "time.horizon",
    "InputError": "common.errors",
    "MarketEnv": "simulation.environment",
    "MarketModel": "simulation.model",
    "Mechanism": "market.mechanisms.base",
    "Order": "agents.orders",
    "Plan": "devices.base",
    "PowerSeries": "common.fields",
    "PriceSeries": "common.fields",
    "Quote": "protocols.messages",
    "Range": "protocols.messages",
    "Result": "results.result",
    "Scenario": "scenario.scenario",
    "Series": "common.fields",
    "Strategy": "agents.strategies.base",
    "Surcharge": "protocols.messages",
    "check_strategy": "studies.strategy_check",
    "compare_heuristics": "studies.heuristics",
    "compare_programs": "studies.programs.report",
    "load_result": "results.result",
    "load_scenario": "scenario.loader",
    "market_page": "simulation.page",
    "measure_misreporting": "studies.misreporting",
    "run": "simulation.runner",
    "settle": "results.metering.settling",
    "sweep": "studies.sweep",
}

# `import *` must work without the extras that these two need.
__all__ = [name for name in _HOMES if name not in ("MarketEnv", "market_page")]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
