"""A distributed multi-agent energy market for microgrids.

The names exported here are the public interface; every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridbazaar.agents.strategy import Strategy as Strategy
    from gridbazaar.devices.base import Device as Device
    from gridbazaar.devices.base import Formulation as Formulation
    from gridbazaar.errors import GridbazaarError as GridbazaarError
    from gridbazaar.errors import InputError as InputError
    from gridbazaar.experiments.model import MarketModel as MarketModel
    from gridbazaar.protocols.messages import Quote as Quote
    from gridbazaar.results.result import Result as Result
    from gridbazaar.results.storage import load_result as load_result
    from gridbazaar.runner import run as run
    from gridbazaar.scenario.loader import load_scenario as load_scenario
    from gridbazaar.scenario.schema import Scenario as Scenario
    from gridbazaar.studies.heuristics import compare_heuristics as compare_heuristics

# Imported on first use, so that `--help` and agent processes load only what they need.
_HOMES = {
    "Device": "devices.base",
    "Formulation": "devices.base",
    "GridbazaarError": "errors",
    "InputError": "errors",
    "MarketModel": "experiments.model",
    "Quote": "protocols.messages",
    "Result": "results.result",
    "Scenario": "scenario.schema",
    "Strategy": "agents.strategy",
    "compare_heuristics": "studies.heuristics",
    "load_result": "results.storage",
    "load_scenario": "scenario.loader",
    "run": "runner",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
