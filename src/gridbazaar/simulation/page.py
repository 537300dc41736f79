"""A SolaraViz page in which a market's prices converge round by round."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridbazaar.common.arrays import Array
from gridbazaar.common.errors import InputError
from gridbazaar.results.faults import day_name
from gridbazaar.scenario.catalogue import MECHANISMS
from gridbazaar.scenario.loader import ScenarioLike, load_scenario
from gridbazaar.simulation.model import MarketModel

try:
    import solara
    from matplotlib.figure import Figure
    from mesa.visualization import SolaraViz
    from mesa.visualization.utils import update_counter
except ImportError as missing:
    raise ImportError("market_page needs Solara: pip install 'gridbazaar[viz]'") from missing

_EARLIER_ROUNDS = 8
_COLOUR = "#1f6fb2"
_LEAST_SHOWN = 1e-8
# Mesa gives a component half of the width and a fixed height, and its sliders show no value.
_STYLE = """
.vue-grid-layout:has(.market-state), .vue-grid-item:has(.market-state) {
  position: static !important; width: auto !important; height: auto !important;
  transform: none !important; touch-action: auto !important;
}
.vue-grid-item:has(.market-state) .vue-resizable-handle,
.v-tabs:has(+ .v-tabs-items .market-state), .v-slider__thumb-label-container { display: none; }
.market-view img {
  max-width: 100%; max-height: max(100vh - 220px, 300px);
  object-fit: contain; object-position: left;
}
.v-navigation-drawer { max-width: 88vw !important; min-width: 0 !important; }
.v-input__slider { margin-top: 12px; }
.v-slider__thumb-container::after {
  content: attr(aria-valuenow); position: absolute; bottom: 6px; transform: translateX(-50%);
}
"""


def market_page(scenario: ScenarioLike, sliders: Mapping[str, Any] | None = None) -> Any:
    """The component for `solara run` to show as `Page`, or for a notebook to show as `Page()`.

    `sliders` has a `mesa.visualization.Slider` for each path of the scenario that can be changed.
    A change takes effect at the next Reset.
    """
    loaded = load_scenario(scenario)
    mechanism = loaded.setting.market.mechanism
    inputs = dict(sliders or {})
    if isinstance(mechanism, str):
        choices = list(dict.fromkeys([mechanism, *MECHANISMS]))
        choice = {"type": "Select", "label": "Mechanism", "value": mechanism, "values": choices}
        inputs.setdefault("market.mechanism", choice)

    class Market(MarketModel):
        def __init__(self, **kwargs: object) -> None:
            self.refusal = ""
            try:
                super().__init__(loaded, changes=kwargs)
            except InputError as error:
                super().__init__(loaded)
                self.refusal = f"These settings were refused, so the scenario is unchanged: {error}"

    first = {
        path: one["value"] if isinstance(one, dict) else one.value for path, one in inputs.items()
    }

    def page() -> None:
        # Each visitor gets a model of their own.
        model = solara.use_memo(lambda: Market(**first), [])
        solara.Style(_STYLE)
        with solara.Sidebar():
            solara.Info("A change to the model parameters takes effect when you press Reset.")
        SolaraViz(model, components=[(_Rounds, 0)], model_params=inputs, name=loaded.name)

    return solara.component(page)


def _rounds(model: Any) -> None:
    update_counter.get()
    with solara.Column(classes=["market-view"]):
        if model.refusal:
            solara.Error(model.refusal)
        solara.Text(_state(model), classes=["market-state"], style={"font-size": "1.2rem"})
        solara.FigureMatplotlib(_charts(model), format="png", dpi=110)


_Rounds = solara.component(_rounds)


def _state(model: MarketModel) -> str:
    operator = model.operator
    if operator.done and (last := operator.days[-1]).status != "converged":
        return f"{last.status.replace('_', ' ').capitalize()}: {last.reason}"
    if operator.done:
        cost, units = model.result().total_cost, operator.setting.units
        return (
            f"Converged in {len(operator.rounds)} rounds. Total cost {cost:,.2f} {units.currency}."
        )
    if not operator.rounds:
        return f"{len(model.agents)} agents have joined. Press Step to play a round."
    latest, time = operator.rounds[-1], operator.setting.time
    day = day_name(time.first.isoformat() if time.start else None, latest.day).title()
    return (
        f"{day}, round {latest.round} ({latest.phase}). "
        f"The imbalance is {latest.imbalance:.2%} of the peak."
    )


def _charts(model: MarketModel) -> Any:
    operator, figure = model.operator, Figure(figsize=(8, 5.6), layout="constrained")
    prices, gaps = figure.subplots(2, height_ratios=(3, 2))
    day = operator.rounds[-1].day if operator.rounds else 0
    today = [played for played in operator.rounds if played.day == day]
    quoted = model.datacollector.model_vars["price"][-len(today) :] if today else []
    # What the day closed at, or else what the next round will quote.
    closed = operator.days[day].price if model.day > day else {}
    latest = next(iter(closed.values()), operator.price)
    earlier = [price for price in quoted[-_EARLIER_ROUNDS:] if price is not None]
    hours = operator.setting.time.hours
    for age, price in enumerate(reversed(earlier), start=1):
        label = "Earlier rounds" if age == 1 else None
        _stairs(prices, price, hours, color="grey", alpha=0.6 / age**0.5, label=label)
    if latest is not None:
        _stairs(prices, latest, hours, color=_COLOUR, linewidth=2.2, label="Latest")
        prices.legend(frameon=False, loc="upper left")
    prices.set(
        xlabel="Hours from the start of the day", ylabel=f"Price ({operator.setting.units.price})"
    )
    imbalance = [max(played.imbalance, _LEAST_SHOWN) for played in today]
    gaps.semilogy([played.round for played in today], imbalance, ".-", color=_COLOUR)
    gaps.set(xlabel="Round", ylabel="Imbalance / peak", ylim=(_LEAST_SHOWN / 2, 3))
    gaps.locator_params(axis="x", integer=True)
    for axes in (prices, gaps):
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _stairs(axes: Any, price: Array, hours: float, **style: object) -> None:
    axes.stairs(price, hours * np.arange(len(price) + 1), baseline=None, **style)
