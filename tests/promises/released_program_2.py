"""A program written against the second release. It uses every name that was exported then.

Never change it: it stands for our users' programs and plug-ins.
"""

import tempfile
from pathlib import Path

import cvxpy as cp
import numpy as np
import solara

import gridbazaar as gb

PRICES = [0.1, 0.3, 0.2, 0.4]
LOAD = {"kind": "fixed_load", "power": 1}
MODES = ("mesa", "central", "processes")


def market(*devices, days=1, rules=None, **fields):
    """A day has four slots of 6 h, so 1 kW all day costs 6."""
    tie = {"kind": "grid", "buy": {"daily": PRICES}, "max_import": 20}
    return {
        "time": {"step": "6h", "days": days, "start": "2027-03-01"},
        "market": {"tolerance": 1e-6, **(rules or {})},
        "agents": [
            {"name": "utility", "kind": "utility", "devices": [tie]},
            {"name": "home", "kind": "household", "devices": list(devices), **fields},
        ],
    }


def expect(found, expected):
    assert np.shape(found) == np.shape(expected), (found, expected)
    assert np.allclose(found, expected, rtol=0, atol=0.005), (found, expected)


def cleared(scenario, mode="mesa"):
    result = gb.run(scenario, mode, strict=True).require_converged()
    assert isinstance(result, gb.Result)
    return result


def power(result, device):
    return list(result.schedules.query("agent == 'home' and device == @device")["power"])


def bill(result, *items):
    return list(result.bills.set_index("agent").loc["home", list(items)])


def refusal(scenario):
    try:
        gb.run(scenario)
    except gb.InputError as error:
        assert isinstance(error, gb.GridbazaarError)
        return str(error)
    raise AssertionError("it was not refused")


class Pump(gb.Device):
    kind = "pump"
    role = "load"
    comfort = True

    most: gb.PowerSeries
    noise: gb.PriceSeries
    wanted: gb.Series
    opens: gb.Clock

    def check(self, horizon):
        if self.wanted.sum() > self.most.sum():
            raise gb.InputError("wanted is more than it can pump")

    def formulate(self, horizon: gb.Horizon):
        drawn = cp.Variable(horizon.slots)
        allowed = self.most * horizon.share_inside((self.opens, 24))
        rules = [drawn >= 0, drawn <= allowed, cp.sum(drawn) == self.wanted.sum()]
        return gb.Formulation(drawn, rules, cp.multiply(self.noise, drawn))

    def limits(self, horizon):
        return gb.Range(horizon.zeros(), self.most)

    def baseline(self, horizon):
        return self.wanted


def a_device_with_series():
    fields = {"noise": 0.01, "wanted": [0, 1, 0, 1], "opens": "06:00"}
    scenario = gb.load_scenario(market(Pump(most=2, **fields)))
    assert isinstance(scenario, gb.Scenario)
    result = cleared(scenario)
    expect(power(result, "pump"), [0, 0, 2, 0])
    expect(bill(result, "paid", "baseline_passive"), [12 * 0.2, 6 * (0.3 + 0.4)])
    expect(result.tables["devices"]["dissatisfaction"].sum(), 12 * 0.01)
    assert "more than it can pump" in refusal(market(Pump(most=0.1, **fields)))


class Kiln(gb.Device):
    """Fires for one whole slot a day, at 1 kW more than the day before."""

    kind = "kiln"

    size: float
    chosen: tuple[int, ...] = ()

    @property
    def lumpy(self):
        return True

    def formulate(self, horizon):
        on = cp.Variable(horizon.slots)
        rules = [on >= 0, *(cp.sum(on[at : at + 4]) == 1 for at in range(0, horizon.slots, 4))]
        rules += [on[slot] == 1 for slot in self.chosen]
        # The square spreads the firing over the day, until `commit` makes it whole.
        return gb.Formulation(self.size * on, rules, cp.square(on), states={"on": on})

    def limits(self, horizon):
        return gb.Range(horizon.zeros(), horizon.full(self.size))

    def commit(self, plan: gb.Plan, horizon, price, draw):
        assert isinstance(plan, gb.Plan) and isinstance(horizon, gb.Horizon)
        assert len(price) == horizon.slots and 0 <= draw < 1
        if self.chosen:
            return self
        best = plan.power.reshape(-1, 4).argmax(axis=1)
        return self.model_copy(update={"chosen": tuple(best + np.arange(0, horizon.slots, 4))})

    def carried(self, plan):
        return {"size": plan.power.max() + 1}

    def tables(self, plan, horizon):
        slot = int(plan.states["on"][: horizon.settled].argmax())
        columns = {"slot": slot, "first": horizon.first, "settled": horizon.settled}
        return {"firings": {name: [value] for name, value in columns.items()}}


def a_device_with_whole_choices():
    for mode in MODES:
        result = cleared(market(Kiln(size=2), days=2), mode)
        expect(power(result, "kiln"), [2, 0, 0, 0, 3, 0, 0, 0])
        expect(bill(result, "paid"), [6 * 5 * 0.1])
        expect(result.tables["states"].query("state == 'on'")["value"], [1, 0, 0, 0] * 2)
        expect(result.tables["firings"][["slot", "first", "settled"]], [[0, 0, 4], [4, 4, 4]])


class BandFee(gb.Charge):
    kind = "band_fee"

    band: float
    rate: float

    def surcharges(self, meters):
        return [gb.Surcharge(threshold=self.band, rate=self.rate)]


class PriceShare(gb.Charge):
    kind = "price_share"
    depends_on_price = True

    share: float

    def surcharges(self, meters):
        price = meters.price[meters.names.index("home")]
        return [gb.Surcharge(meters.horizon.zeros(), self.share * np.maximum(price, 0))]


class Commission(gb.Charge):
    """A tenth of the turnover, and 0.5 for each slot."""

    kind = "commission"

    def amounts(self, meters):
        assert meters.power.shape == meters.price.shape == (len(meters.names), 4)
        turnover = np.abs(meters.power * meters.price).sum(axis=1) * meters.horizon.hours
        return 0.1 * turnover + 0.5 * meters.horizon.slots


def charges():
    """The pump fills the band at 0.1, 0.2 and 0.3, and pays the fee for the rest at 0.1."""
    pump = Pump(most=3, noise=0, wanted=[1, 1, 1, 1], opens="00:00")
    levied = [BandFee(band=1, rate=0.35), PriceShare(share=0.5), Commission(name="agency")]
    for mode in MODES:
        result = cleared(market(pump, rules={"charges": levied}), mode)
        # With the share, the last unit costs 0.15 + 0.35 in the first slot, and 0.6 in the last.
        expect(power(result, "pump"), [2, 1, 1, 0])
        items = bill(result, "bought", "band_fee", "price_share", "agency", "paid")
        expect(items, [4.2, 6 * 0.35, 2.1, 0.42 + 2, 10.82])
        expect(result.tables["statements"].query("item == 'total'")["amount"], [10.82])


class PostedPrice(gb.Mechanism):
    description = "Twice the utility's own price, posted once."

    def check(self, agents):
        if not any(agent.name == "utility" and agent.kind == "utility" for agent in agents):
            raise gb.InputError("nobody can post a price")

    def charges(self):
        return [BandFee(name="band_fee", band=0.5, rate=0.1)]

    def clear(self, day):
        price = 2 * day.asks["utility"]
        yield from day.post(price)
        expect(day.bids["home"], day.horizon.full(1))
        yield from day.balance_with("utility")
        expect(day.bids["utility"], day.horizon.full(-1))
        return (yield from day.deliver(price))


class MeanPrice(gb.Mechanism):
    def clear(self, day):
        assert {"utility", "home"} <= {member.name for member in day.members}
        yield from day.find_equilibrium()
        expect(day.price, PRICES)
        return (yield from day.deliver(day.horizon.full(day.price.mean())))


def mechanisms():
    posted = market(LOAD, rules={"mechanism": PostedPrice})
    # `central` keeps a mechanism's charges, but ignores its `clear`.
    for mode, bought in (("mesa", 12), ("processes", 12), ("central", 6)):
        expect(bill(cleared(posted, mode), "bought", "band_fee"), [bought, 24 * 0.5 * 0.1])
    posted["agents"][0]["name"] = "supplier"
    assert "nobody can post a price" in refusal(posted)
    expect(cleared(market(LOAD, rules={"mechanism": MeanPrice})).prices["price"], [0.25] * 4)


class Careful(gb.Strategy):
    """Keeps some energy in its battery, and notes what it is told."""

    def __init__(self, reserve=0):
        self.reserve, self.spent, self.days, self.saved = reserve, 0.0, [], []

    def prepare(self):
        assert self.name == "home" and 0 <= self.rng.random() < 1
        assert (self.horizon.hours, list(self.horizon.clock[:2])) == (6, [0, 6])
        horizon, battery = self.horizon, self.devices["battery"]
        self.days.append([horizon.first, horizon.settled, horizon.slots, battery.initial])

    def bid(self, quote: gb.Quote):
        assert isinstance(quote, gb.Quote) and quote.day == len(self.days) - 1
        assert quote.round >= 0 and isinstance(quote.phase, str) and not quote.surcharges
        assert len(quote.anchor) == len(quote.stiffness) == self.horizon.slots
        changes = {"battery": {"min_energy": self.reserve}}
        return self.optimise(quote, price=quote.price, changes=changes)

    def settled(self, bill: gb.Bill):
        assert isinstance(bill, gb.Bill) and bill.day == len(self.days) - 1
        expect([6 * bill.power @ bill.price, sum(bill.items.values())], [bill.paid] * 2)
        self.spent += bill.paid

    def save_state(self):
        self.saved.append(self.spent)
        return {"spent": self.spent}

    def restore_state(self, state):
        self.spent = state["spent"]


class Limit(gb.Strategy):
    def orders(self, quote):
        slots = range(len(quote.price))
        return [gb.Order(0, 1), *(gb.Order(slot=at, power=3, price=0.25) for at in slots)]


class Truthful(gb.Strategy):
    def orders(self, quote):
        return self.optimal_orders(quote)


class ByDevice(gb.Strategy):
    def bid(self, quote):
        return {"pump": np.array([0.0, 0, 0, 2]), "fixed_load": np.ones(4)}


def strategies():
    """The battery has 6 kWh above its reserve, which it moves from 0.1 to 0.3 and 0.2 to 0.4."""
    store = {"kind": "battery", "capacity": 9, "max_charge": 2, "max_discharge": 2}
    store |= {"initial": 3, "wear": 0.01}
    scenario = market(LOAD, store, days=2, strategy=Careful, options={"reserve": 3})
    expect(power(cleared(scenario, "processes"), "battery"), [1, -1] * 4)
    model = gb.MarketModel(scenario, seed=1)
    model.run_model()
    strategy = model.agent("home").strategy
    expect(strategy.days, [[0, 4, 8, 3], [4, 4, 4, 3]])
    expect([strategy.spent, model.agent("home").paid, *bill(model.result(), "paid")], [7.2] * 3)
    expect(strategy.saved, [3.6, 7.2])
    (restarted := Careful()).restore_state(strategy.save_state())
    expect(restarted.spent, 7.2)
    check = gb.check_strategy(Careful, scenario=market(LOAD, store), agent="home")
    assert check, check.findings

    for mechanism in ("welfare", "double-auction", "pay-as-bid"):
        rules = {"mechanism": mechanism}
        expect(power(cleared(market(rules=rules, strategy=Limit)), "net"), [4, 0, 3, 0])
        expect(bill(cleared(market(LOAD, rules=rules, strategy=Truthful)), "paid"), [6])
    pump = Pump(most=2, noise=0, wanted=[0, 1, 0, 1], opens="00:00")
    expect(power(cleared(market(pump, LOAD, strategy=ByDevice)), "pump"), [0, 0, 0, 2])


def results_and_settling():
    result = cleared(market(LOAD, rules={"charges": [{"kind": "vat", "rate": 0.2}]}))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        again = gb.load_result(result.save(folder / "run", format="parquet"))
        assert again.bills.equals(result.bills) and again.plot("prices").data
        rows = "".join(f"2027-03-01 {hour:02}:00,12\n" for hour in (0, 6, 12, 18))
        (folder / "meters.csv").write_text("time,home\n" + rows)
        settled = gb.settle(folder / "run", folder / "meters.csv", folder / "billed", unit="kWh")
        expect(bill(settled, "bought", "vat"), [12, 2.4])
        expect(bill(gb.load_result(folder / "billed"), "paid"), [14.4])


def models():
    model = gb.MarketModel(
        market(LOAD, days=2), changes={"agents.home.devices.fixed_load.power": 2}
    )
    model.run_day()
    assert (model.day, model.running, model.between_days) == (1, True, True)
    model.agent("home").change_device("fixed_load", power=3)
    model.add_agent(name="newcomer", kind="household", devices=[LOAD])
    model.run_model()
    expect(model.result().total_cost, 6 * (2 + 3 + 1))

    environment = gb.MarketEnv(market(LOAD), learners=["home"], action="price")
    expect(environment.reset(seed=0)[0]["home"][4:8], [1, 1, 1, 1])
    expect(environment.step({"home": np.zeros(4)})[1]["home"], -6)

    page = gb.market_page(market(LOAD))
    _, shown = solara.render(page(), handle_error=False)
    assert shown.find(children=["2 agents have joined. Press Step to play a round."]).widgets
    shown.close()


def studies():
    day = market(LOAD) | {"time": {"step": "6h", "slots": 4}}
    grid = {"agents.home.devices.fixed_load.power": [1, 2]}
    expect(gb.sweep(day, grid, track=["home"], workers=1, progress=False)["paid:home"], [6, 12])
    heuristics = gb.compare_heuristics(day, runs=1, particles=5, iterations=2)
    assert set(heuristics.tables["heuristics"]["best"].round(2)) == {6}
    programs = gb.compare_programs(day | {"uncertainty": {"samples": 4, "keep": 1}})
    assert len(programs.tables["ranking"]) == 7
    # The only seller doubles its prices, and the load has no choice.
    misreporting = gb.measure_misreporting(day, "utility", fields=["costs"], factors=[2])
    doubled = misreporting.tables["misreporting"].query("factor == 2")
    expect(doubled[["gain", "gain_of_others"]], [[6, -6]])


def main():
    a_device_with_series()
    a_device_with_whole_choices()
    charges()
    mechanisms()
    strategies()
    results_and_settling()
    models()
    studies()
    print("done")


if __name__ == "__main__":
    main()
