"""Days that do not go as forecast. The expected values are worked out on paper."""

import numpy as np
import pytest
from support import (
    agent,
    assert_balanced,
    battery,
    home,
    load,
    paid_by,
    power_of,
    pv,
    scenario,
    utility,
)

import gridbazaar as gb
from gridbazaar.results.report.money import forecast_cost_in_words

SUN = np.array([0, 0, 0.4, 1, 1, 0.4, 0, 0])
DIESEL = {"kind": "generator", "max": 3, "linear": 0.3}


def expecting(device, **fields):
    return device | {"forecast": fields or {"power": 1}}


def positions(result, name):
    rows = result.tables["positions"].query("agent == @name")
    return rows[["day_ahead", "traded", "delivered"]].to_numpy().T


def a_day(step="6h", **time):
    return {"step": step, "days": 1, **time}


def street(seed, changed_from=None, island=False, time=None, **market):
    """Its forecasts depend on the seed alone. The truth is another from a slot on."""
    rng, other = np.random.default_rng(seed), np.random.default_rng(seed + 100)

    def both(low, high, shape=1.0):
        expected, truth = rng.uniform(low, high, (2, 16)) * shape
        if changed_from is not None:
            truth[changed_from:] = (other.uniform(low, high, 16) * shape)[changed_from:]
        return truth.tolist(), expected.tolist()

    def unsure(device, field, *bounds):
        truth, expected = both(*bounds)
        return expecting(device | {field: truth}, **{field: expected})

    fixed, panels = {"kind": "fixed_load"}, {"kind": "pv"}
    heating = {"kind": "heat_pump", "max_power": 2, "heat_loss": 0.1, "heat_capacity": 6}
    heating |= {"initial": 21, "min": 20, "max": 23}
    supplier = utility({"daily": [0.1, 0.2, 0.3, 0.25]}, sell=0.05, max_export=3, quadratic=0.002)
    if island:
        supplier = agent("diesel", "generator", DIESEL | {"max": 7, "ramp_up": 1})
    return scenario(
        supplier,
        home(
            "ann",
            unsure(fixed, "power", 0.2, 2),
            unsure(panels, "power", 1, 6, np.tile(SUN, 2)),
            battery(9, 2, 3, charge_efficiency=0.9),
            connection={"max_import": 3},
        ),
        home("bob", unsure(fixed, "power", 0.2, 3), unsure(heating, "outdoor", 0, 12)),
        home("cy", load(both(0.2, 2)[0]) | {"past": {"power": [1] * 8}}, forecast="mean"),
        home("di", load(0.5), battery(4, 1, 1), strategy="no_response"),
        agent("store", "storage", battery(12, 2, 4, wear=0.01)),
        time={"step": "3h", "days": 2, "start": "2027-03-01", **(time or {})},
        **market,
    )


KEY = {"sharing": {"key": "pro_rata"}, "charges": [{"kind": "peak_charge", "price": 0.4}]}


@pytest.mark.parametrize(
    ("seed", "slot", "mode", "options"),
    [
        (0, 3, "mesa", {}),
        (1, 13, "mesa", {"island": True}),
        (2, 5, "mesa", {"time": {"intraday": "6h"}, **KEY}),
        (3, 10, "mesa", {"time": {"intraday": "3h", "nowcast": True}}),
        (4, 4, "mesa", {"mechanism": "mem-doa", "time": {"intraday": "12h"}}),
        (5, 11, "mesa", {"mechanism": "double-auction", "time": {"intraday": "12h"}}),
        (6, 6, "mesa", {"mechanism": "pay-as-bid"}),
        (7, 5, "mesa", {"island": True, "time": {"intraday": "12h", "nowcast": True}}),
        (8, 11, "processes", {"time": {"intraday": "12h", "nowcast": True}}),
    ],
)
def test_nothing_before_a_change_of_the_truth_changes(seed, slot, mode, options):
    processes = 2 if mode == "processes" else None
    one, other = (
        gb.run(street(seed, start, **options), mode, processes=processes, strict=True)
        for start in (None, slot)
    )
    assert_balanced(one)
    assert_balanced(other)
    assert not np.allclose(power_of(one, "bob")[slot:], power_of(other, "bob")[slot:])
    for before, after in (
        (one.schedules, other.schedules),
        (one.tables["positions"], other.tables["positions"]),
        (one.prices, other.prices),
    ):
        early = [table[table["slot"] < slot].select_dtypes("number") for table in (before, after)]
        assert early[0].to_numpy() == pytest.approx(early[1].to_numpy(), abs=1e-8, nan_ok=True)


def test_a_forecast_of_the_utility_lets_nobody_plan_again():
    """Cheap at first by the forecast, so the battery fills for 2 kWh at the true 0.40."""
    grid = {"kind": "grid", "buy": [0.4, 0.1], "max_import": 9, "forecast": {"buy": [0.1, 0.4]}}
    homes = home("ann", load([0, 2]), battery(2, 2))
    result = gb.run(scenario(agent("utility", "utility", grid), homes, slots=2))
    assert result.total_cost == pytest.approx(0.8, rel=1e-3)
    assert result.summary["forecast_cost"] == pytest.approx(0.6, rel=1e-3)


@pytest.mark.parametrize("again", [{}, {"intraday": "12h", "nowcast": True}])
@pytest.mark.parametrize("fee", [0, 0.1])
def test_members_are_told_what_the_utility_gains_by_buying_back(again, fee):
    """12 kWh are bought ahead at 0.30. Sun comes unforeseen, so they go back at 0.05."""
    sunny = home("ann", load(1), expecting(pv([0, 3]), power=0))
    result = gb.run(
        scenario(
            utility(0.3, sell=0.05, max_export=20),
            sunny,
            time={"step": "12h", "days": 1, **again},
            charges=[{"kind": "energy_fee", "import": fee}],
            imbalance_premium=0,
        )
    )
    assert result.summary["forecast_cost"] == pytest.approx(0, abs=2e-3)
    assert result.summary["community_forecast_cost"] == pytest.approx(3, abs=5e-3)
    assert "cost the members 3.00 EUR" in forecast_cost_in_words(result.summary)


def test_a_member_alone_would_pay_no_premium_on_its_imbalance():
    """24 kWh at 0.20 and a fee of 0.10. The market adds a quarter of 24 kWh at 0.20."""
    fee = {"kind": "energy_fee", "import": 0.1}
    ann = home("ann", expecting(load(1), power=2))
    result = gb.run(scenario(utility(0.2), ann, slots=2, step="12h", charges=[fee]))
    paid = result.tables["members"].loc[0, ["paid", "paid_alone"]].tolist()
    assert paid == pytest.approx([8.4, 7.2], rel=1e-3)
    assert result.summary["community"]["gain_by_leaving"] == ["ann"]


def test_a_run_with_no_cost_of_forecasts_says_why():
    ann = home("ann", expecting(load([1, 4])), connection={"max_import": 3})
    summary = gb.run(scenario(utility(), ann, slots=2)).summary
    assert "unknown, as needs that went unmet have no price" in forecast_cost_in_words(summary)


@pytest.mark.parametrize(("final", "peak", "warns"), [(8, 3, True), (0, 1, False)])
def test_a_peak_from_refilling_at_the_end_of_a_run_is_named(final, peak, warns):
    """The battery covers the unforeseen 2 kWh, and takes them back in the last hour."""
    store = battery(8, 4, initial=8, final=final, wear=1)
    ann = home("ann", expecting(load([3] + [1] * 7)), store)
    summary = gb.run(scenario(utility(), ann, slots=8)).summary
    assert summary["peak"] == pytest.approx(peak, abs=0.01)
    assert any("until then it was 1.00 kW" in text for text in summary["warnings"]) == warns


def test_a_peak_that_a_forecast_missed_counts_in_what_its_errors_cost_the_members():
    """Known, the 4 kWh are bought at 2 kW. Unforeseen, at 4 kW, and each kW costs 0.50.

    The premium on the imbalance is a quarter of 4 kWh at 0.20.
    """
    homes = home("ann", expecting(load([0, 4]), power=0), battery(2, 2))
    peak = {"kind": "peak_charge", "price": 0.5, "period": "day"}
    result = gb.run(scenario(utility(0.2), homes, slots=2, charges=[peak], imbalance_premium=0.25))
    assert result.summary["forecast_cost"] == pytest.approx(0, abs=2e-3)
    assert result.summary["community_forecast_cost"] == pytest.approx(1 + 0.2, abs=5e-3)


@pytest.mark.parametrize(
    ("delivery", "meter", "paid"), [("meter", [3, 0, 1], 0.675), ("plan", [3, 1, 0], 0.8)]
)
def test_a_battery_holds_the_meter_until_it_is_empty(delivery, meter, paid):
    """It fills at 0.10 for two hours of 1 kW. The extra kWh costs 1.25 times that hour's price."""
    devices = expecting(load([1, 2, 1])), battery(2, 2)
    market = scenario(utility([0.1, 0.4, 0.3]), home("ann", *devices, delivery=delivery), slots=3)
    result = gb.run(market)
    assert positions(result, "ann") == pytest.approx(np.array([[3, 0, 0]] * 2 + [meter]), abs=2e-3)
    assert paid_by(result)["ann"] == pytest.approx(paid, abs=2e-3)


def test_unforeseen_sun_is_stored_then_sold_and_only_then_curtailed():
    devices = expecting(pv([7, 0]), power=[1, 0]), battery(2, 5, wear=0.5)
    market = scenario(utility(0.2, sell=0.05, max_export=4), home("ann", *devices), slots=2)
    result = gb.run(market)
    assert power_of(result, "ann", "battery")[0] == pytest.approx(2, abs=1e-3)
    assert power_of(result, "ann", "pv")[0] == pytest.approx(-6, abs=1e-3)


def test_on_an_island_the_diesel_and_then_the_store_respond_and_the_rest_is_unserved():
    members = home("ann", expecting(load([2, 4, 6, 1]))), agent("diesel", "generator", DIESEL)
    result = gb.run(scenario(*members, agent("store", "storage", battery(2, 5, 2, wear=0.01))))
    assert_balanced(result)
    assert power_of(result, "ann") == pytest.approx([2, 4, 4, 1], abs=1e-3)
    assert power_of(result, "store") == pytest.approx([0, -1, -1, 2], abs=1e-3)
    unmet = result.tables["unmet"].query("agent == 'ann'")
    assert unmet[["slot", "energy"]].to_numpy() == pytest.approx(np.array([[2, 2]]), abs=1e-3)
    assert any("could not be met" in warning for warning in result.summary["warnings"])


def test_a_fuse_holds_when_the_battery_has_less_than_was_foreseen():
    devices = expecting(load([4, 4])), battery(1, 2, 1, final=0)
    ann = home("ann", *devices, connection={"max_import": 3}, delivery="plan")
    result = gb.run(scenario(utility([0.3, 0.2]), ann, slots=2))
    assert power_of(result, "ann") == pytest.approx([3, 3], abs=1e-4)
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(1, abs=1e-3)


def test_the_mean_uses_the_days_in_the_file_before_the_run(tmp_path):
    rows = [f"2027-01-0{1 + n // 2} {12 * (n % 2):02}:00,{n + 1}" for n in range(10)]
    (tmp_path / "meter.csv").write_text("\n".join(["time,load (kW)", *rows]))
    ann = home("ann", load({"file": "meter.csv"}), forecast={"kind": "mean", "days": 3})
    market = scenario(utility(), ann, time={"step": "12h", "days": 3, "start": "2027-01-03"})
    result = gb.run(gb.load_scenario(market, folder=tmp_path))
    assert positions(result, "ann")[0] == pytest.approx([2, 3, 3, 4, 5, 6])
    assert any("fewer days" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize("options", [{}, {"fill": "zero"}, {"fill": "linear"}, None])
def test_a_series_that_begins_with_the_run_has_no_past(tmp_path, options):
    rows = ["load (kW)", "5", "7"]
    if options is not None:
        rows = ["time,load (kW)", "2027-01-01 00:00,5", "2027-01-01 12:00,7"]
    (tmp_path / "meter.csv").write_text("\n".join(rows))
    ann = home("ann", load({"file": "meter.csv", **(options or {})}), forecast="mean")
    market = scenario(utility(), ann, time=a_day("12h", start="2027-01-01"))
    result = gb.run(gb.load_scenario(market, folder=tmp_path))
    assert positions(result, "ann")[0] == pytest.approx([0, 0])
    assert any("first day as zero" in warning for warning in result.summary["warnings"])


@pytest.mark.parametrize(
    ("nowcast", "traded"), [(False, [1, 1 + 0.8**6, 1, 1]), (True, [2, 1, 1, 1])]
)
def test_the_latest_error_fades_into_the_next_hours(nowcast, traded):
    time = a_day(intraday="6h", nowcast=nowcast)
    result = gb.run(scenario(utility(), home("ann", expecting(load([2, 1, 1, 1]))), time=time))
    assert positions(result, "ann")[1] == pytest.approx(traded)


def test_errors_last_and_are_shared_as_asked():
    error = {"kind": "error", "size": 0.1, "hours": 3, "shared": 0.6}
    homes = home("flat", load(1), count=2, forecast=error)
    result = gb.run(scenario(utility(), homes, slots=4000))
    one, other = (positions(result, f"flat-00{n}")[0] - 1 for n in (1, 2))
    assert one.std() == pytest.approx(0.1, rel=0.1)
    assert np.corrcoef(one[3:], one[:-3])[0, 1] == pytest.approx(1 / np.e, abs=0.07)
    assert np.corrcoef(one, other)[0, 1] == pytest.approx(0.6, abs=0.07)


@pytest.mark.parametrize("intraday", [None, "3h"])
def test_a_car_that_comes_home_late_catches_up(intraday):
    """It planned to take its 12 kWh at 3 kW from 15:00 and at 1 kW from 18:00."""
    car = {"kind": "ev", "capacity": 20, "initial": 12, "max_charge": 3}
    car |= {"trips": [{"away": "00:00-18:00", "energy": 12}]}
    car |= {"forecast": {"trips": [{"away": "00:00-15:00", "energy": 12}]}}
    prices = [0.3] * 5 + [0.1, 0.2, 0.3]
    time = a_day("3h", intraday=intraday)
    result = gb.run(scenario(utility(prices), home("ann", car), time=time), strict=True)
    assert positions(result, "ann")[0, 5:] == pytest.approx([3, 1, 0], abs=1e-3)
    assert power_of(result, "ann")[5:] == pytest.approx([0, 3, 1], abs=1e-3)


def test_a_clearing_that_fails_leaves_the_positions_standing():
    """After 4 kW in the first slot it expects more than the grid's 1.5 kW, which does not come."""
    devices = expecting(load([4, 1, 1, 1])), expecting(pv([3, 0, 0, 0]), power=0)
    market = scenario(utility(max_import=1.5), home("ann", *devices), time=a_day(intraday="6h"))
    result = gb.run(market)
    assert_balanced(result)
    assert positions(result, "ann") == pytest.approx(np.ones((3, 4)))
    assert "slot 1 (06:00) failed, so the positions stood" in result.summary["warnings"][0]


def test_a_strategy_sees_its_position():
    seen = []

    class Rising(gb.Strategy):
        def bid(self, quote):
            seen.append(quote.position)
            return self.horizon.full(1.0 + self.horizon.first)

    ann = home("ann", load(1), strategy=Rising)
    result = gb.run(scenario(utility(), ann, time=a_day(intraday="12h")))
    assert seen[0] is None and seen[-1].tolist() == [1, 1]
    assert positions(result, "ann") == pytest.approx(np.array([[1] * 4, [1, 1, 3, 3], [1] * 4]))
    assert result.bills.set_index("agent")["intraday"]["ann"] == pytest.approx(4.8, rel=1e-3)


def test_a_home_alone_faces_the_same_forecast():
    """It stores 2 kWh at 0.10 for a load that never comes."""
    devices = expecting(load([0, 0]), power=[0, 2]), battery(2, 2)
    result = gb.run(
        scenario(utility([0.1, 0.4], sell=0.05, max_export=9), home("ann", *devices), slots=2)
    )
    [row] = result.tables["savings"].to_dict("records")
    assert (row["baseline_alone"], row["baseline_optimised"]) == pytest.approx((0, 0.2), abs=1e-3)


class Kiln(gb.Device):
    """It must take its `work` over the run, and never more than 2 kW."""

    forecast_fields = {"work": "load"}  # noqa: RUF012
    work: gb.PowerSeries

    def formulate(self, horizon):
        import cvxpy as cp

        power = cp.Variable(horizon.slots)
        return gb.Formulation(power, [power >= 0, power <= 2, cp.sum(power) == self.work.sum()])


def test_a_plug_in_learns_the_truth_slot_by_slot():
    kiln = {"kind": f"{__name__}:Kiln", "work": [1, 0, 1.5], "forecast": {"work": [1, 0, 0]}}
    result = gb.run(scenario(utility([0.1, 0.2, 0.3]), home("ann", kiln), slots=3), strict=True)
    assert power_of(result, "ann") == pytest.approx([1, 0, 1.5], abs=1e-3)


class Broken(gb.Forecaster):
    def forecast(self, past, horizon):
        return [1, np.nan]


def test_a_forecaster_that_fails_is_named():
    homes = home("ann", load(1), forecast=Broken), home("bob", load(1))
    assert (
        "should return 4 finite numbers"
        in gb.run(scenario(utility(), *homes)).summary["faults"]["ann"]
    )


@pytest.mark.parametrize(
    ("ann", "message"),
    [
        (home("ann", load(1), forecast={"kind": "means"}), "did you mean 'mean'"),
        (home("ann", load(1), forecast="meen"), "did you mean 'mean'"),
        (home("ann", load(1), forecast={"days": 3}), "'kind' is missing"),
        (home("ann", load(1), forecast=0.2), "should be {kind: mean}"),
        (home("ann", load(1), forecast="mean", forecast_error=0.1), "not both"),
        (home("ann", load(1), delivery="metre"), "did you mean 'meter'"),
        (home("ann", expecting(load(1), powr=2)), "did you mean 'power'"),
        (home("ann", expecting(battery(), capacity=2)), "it has no series"),
        (home("ann", expecting(pv(1), power=[1, 2])), "forecast: power: has 2 values"),
        (home("ann", load(1) | {"past": {"power": [1]}}, forecast="mean"), "not some whole days"),
        (home("ann", load(1) | {"past": {"power": [1] * 24}}), "does not go by the past"),
    ],
)
def test_a_bad_forecast_is_refused_by_its_cause(ann, message):
    with pytest.raises(gb.InputError, match=f"agent 'ann'.*{message}"):
        gb.load_scenario(scenario(utility(), ann))


def test_a_deployed_agent_keeps_its_forecasts_and_its_past(tmp_path):
    from gridbazaar.deployment.agent_folders import plain_spec, read_spec

    loaded = gb.load_scenario(street(0))
    for spec in loaded.participants:
        again = read_spec(plain_spec(spec), loaded.setting, tmp_path)
        assert (again.forecast, len(again.device_forecasts)) == (
            spec.forecast,
            len(spec.device_forecasts),
        )
        for one, other in zip(again.device_forecasts, spec.device_forecasts, strict=True):
            np.testing.assert_equal(one, other)


def test_a_surplus_that_nobody_can_take_is_spilled_and_its_fuel_is_paid():
    diesel = agent("diesel", "generator", DIESEL | {"min": 2})
    result = gb.run(scenario(home("ann", expecting(load([3, 1.5]), power=3)), diesel, slots=2))
    assert_balanced(result)
    assert result.total_cost == pytest.approx(0.3 * (3 + 2), rel=1e-4)
    assert any("nobody could take 0.5 kWh" in warning for warning in result.summary["warnings"])


def test_a_utility_with_a_forecast_pays_no_premium_for_making_up_a_deviation():
    market = scenario(utility(0.2, forecast={"buy": 0.25}), home("ann", expecting(load(2))))
    bills = gb.run(market).bills.set_index("agent")
    items = ["balancing", "imbalance", "imbalance_premium"]
    assert bills.loc["utility", items].tolist() == pytest.approx([-0.8, 0, 0], abs=1e-6)
    assert bills.loc["ann", items].tolist() == pytest.approx([0, 0.8, 0.2], abs=1e-6)
