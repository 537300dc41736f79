"""What the model needs so that `mesa.batch_run` gives right answers on Mesa 3.3 and 3.5."""

import inspect
from collections.abc import Mapping
from functools import partial
from numbers import Integral
from typing import Any

import mesa
import numpy as np

from gridbazaar.common.errors import InputError


def chosen_seed(seed: Any, rng: Any) -> int | None:
    """The seed that either of Mesa's two arguments stands for, if any."""
    if seed is not None and rng is not None:
        raise InputError("give either seed or rng, not both")
    given = rng if seed is None else seed
    if given is None:
        return None
    if isinstance(given, Integral):
        return int(given)
    try:
        return int(np.random.default_rng(given).integers(2**31))
    except (TypeError, ValueError):
        raise InputError(f"a seed is a whole number or a NumPy generator, not {given!r}") from None


def batch_iteration() -> int:
    """Which of `batch_run`'s iterations the model is being built for, or else 0.

    Mesa tells a model nothing of this, and expects one with no seed to draw its own. Ours has the
    scenario's, so without looking at the caller every iteration would be the same run.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") == "mesa.batchrunner" and "iteration" in frame.f_locals:
            return int(frame.f_locals["iteration"])
    return 0


class Collector(mesa.DataCollector):  # type: ignore[misc]
    """Its last row in a batch is that of the last step, which has the last day's bills."""

    def __init__(self, of_model: Mapping[str, Any], of_agents: Mapping[str, Any]) -> None:
        # Mesa would wrap an attribute's name in a local function, which cannot be pickled.
        of_agents = {
            column: partial(_attribute, name=given) if isinstance(given, str) else given
            for column, given in of_agents.items()
        }
        super().__init__(model_reporters=dict(of_model), agent_reporters=of_agents)
        if not hasattr(self, "_collection_steps"):
            self._agent_records = _CountedFromZero()


def _attribute(agent: object, name: str) -> object:
    return getattr(agent, name, None)


class _CountedFromZero(dict[int, Any]):
    """Mesa 3.3's `batch_run` counts steps from 0, but its collector files agents from step 1."""

    def get(self, step: int, default: Any = None) -> Any:
        return super().get(step + 1, default)
