"""A car, on cases that can be checked on paper."""

import json

import numpy as np
import pytest
from support import assert_balanced, home, power_of, scenario, utility

import gridbazaar
from gridbazaar import InputError
from gridbazaar.deployment.agent_folders import plain_spec, read_spec

NIGHT_IS_CHEAP = {"daily": [0.1, 0.3, 0.3, 0.4]}
COMMUTE = {"away": "08:00-18:00", "energy": 10}


def car(**fields):
    return {
        "kind": "ev",
        "capacity": 50,
        "max_charge": 7,
        "initial": 5,
        "trips": [COMMUTE],
        **fields,
    }


def street(
    device, *, days=1, start="2025-06-02", step="1h", buy=NIGHT_IS_CHEAP, zone=None, **owner
):
    time = {"step": step, "days": days, "start": start, "zone": zone}
    return scenario(utility(buy), home("h", device, **owner), time=time)


def cleared(*arguments, **options):
    result = gridbazaar.run(street(*arguments, **options))
    assert_balanced(result)
    assert not result.summary["faults"]
    return result


def energy_of(result):
    return result.tables["states"].query("state == 'energy'")["value"].to_numpy()


def test_it_charges_in_the_cheap_hours_and_saves_against_plugging_in():
    result = cleared(car(), buy={"daily": [0.4, 0.1, 0.3, 0.4]})
    assert power_of(result, "h")[6:8].sum() == pytest.approx(10, abs=0.01)
    assert result.bills.set_index("agent").loc["h", "baseline_alone"] == pytest.approx(10 * 0.4)


def test_trips_follow_their_weekdays_and_a_dated_one_replaces_them():
    holiday = {"away": ["2025-06-05T06:00", "2025-06-07T20:00"], "energy": 40, "ready": 48}
    result = cleared(car(trips=[COMMUTE | {"days": "mon-fri"}, holiday]), days=7)
    power = power_of(result, "h")
    # Three commutes and the holiday, from which it returns with 3 kWh more than it began with.
    assert power.sum() == pytest.approx(3 * 10 + 40 + 3, abs=0.01)
    assert np.abs(power[3 * 24 + 6 : 5 * 24 + 20]).max() < 1e-6
    assert energy_of(result)[3 * 24 + 5] >= 48 - 1e-6
    assert "unmet" not in result.tables


@pytest.mark.parametrize("start", ["2025-03-28", "2025-10-24"])
@pytest.mark.parametrize("step", ["15min", "1h"])
def test_a_night_shift_takes_its_energy_once_across_midnight_and_a_clock_change(start, step):
    shift = {"away": "22:10-05:40", "energy": 9, "days": "fri-sun"}
    result = cleared(car(trips=shift), days=4, start=start, step=step, zone="Europe/Berlin")
    assert result.tables["devices"].set_index("agent")["energy"]["h"] == pytest.approx(27, abs=0.01)


def test_a_short_stay_is_reported_and_the_next_days_still_clear():
    trips = [{"away": "02:00-23:00", "energy": 30, "days": "mon"}]
    result = cleared(car(trips=trips, final=0), days=3)
    [row] = result.tables["unmet"].itertuples()
    assert (row.slot, row.agent, row.device) == (1, "h", "ev")
    assert row.energy == pytest.approx(30 - 5 - 2 * 7)
    assert any("h/ev" in warning and "11 kWh" in warning for warning in result.summary["warnings"])
    assert energy_of(result).min() >= -1e-9


def test_a_trip_under_way_at_the_start_takes_its_share():
    result = cleared(car(trips={"away": "18:00-06:00", "energy": 16, "days": "sun"}, final=0))
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(16 / 2 - 5)


@pytest.mark.parametrize("min_charge", [0, 1.38])
def test_what_the_fuse_withholds_is_unmet_too(min_charge):
    device = car(trips={"away": "04:00-20:00", "energy": 30}, final=0, min_charge=min_charge)
    result = cleared(device, connection={"max_import": 3})
    assert power_of(result, "h").max() <= 3 + 1e-6
    assert result.tables["unmet"]["energy"].sum() == pytest.approx(30 - 5 - 4 * 3, abs=1e-3)


def test_it_feeds_back_when_that_pays():
    load = {"kind": "fixed_load", "power": {"daily": [0, 0, 0, 2]}}
    whole = street(car(max_discharge=3))
    whole["agents"][1]["devices"].append(load)
    assert gridbazaar.run(whole).total_cost == pytest.approx((10 + 12) * 0.1, rel=1e-3)


def test_under_forecast_error_it_still_drives_what_it_really_drives():
    result = cleared(car(min_charge=1.38), days=3, forecast_error=0.3)
    assert power_of(result, "h").sum() == pytest.approx(30 + energy_of(result)[-1] - 5, abs=1e-4)
    assert energy_of(result)[7::24].min() >= 10 - 1e-6
    assert result.bills.set_index("agent").loc["h", "imbalance_premium"] > 0


LOG = """Car;Plugged in;Plugged out;Energy (Wh)
a;01.06.2025 20:00;02.06.2025 04:00;8000,0
a;02.06.2025 17:30;03.06.2025 06:30;12000,5
b;02.06.2025 10:00;02.06.2025 11:00;9000,0
b;02.06.2025 15:00;;3000,0
b;13.06.2025 15:00;13.06.2025 19:00;3000,0
"""


def logged(tmp_path, text=LOG, **options):
    (tmp_path / "log.csv").write_text(text)
    whole = street(
        {"kind": "ev", "max_charge": 7, "sessions": {"file": "log.csv", **options}}, days=3
    )
    whole["agents"][1]["columns"] = {"file": "log.csv", "by": "Car"}
    return gridbazaar.load_scenario(whole, folder=tmp_path)


def test_a_chargers_log_gives_each_car_its_sessions(tmp_path):
    result = gridbazaar.run(logged(tmp_path))
    assert_balanced(result)
    # Half of the first session lies inside the run.
    assert power_of(result, "h-a")[:4].sum() == pytest.approx(4, abs=1e-5)
    assert power_of(result, "h-a")[24:30].sum() == pytest.approx(12.0005, abs=0.01)
    assert power_of(result, "h-b").sum() == pytest.approx(7, abs=1e-5)
    assert result.tables["unmet"][["agent", "energy"]].values.tolist() == [
        ["h-b", pytest.approx(2)]
    ]
    assert any("left out row 5" in warning for warning in result.summary["warnings"])


def test_a_logs_columns_may_come_in_any_order(tmp_path):
    turned = "\n".join(";".join(line.split(";")[::-1]) for line in LOG.splitlines()[:4])
    before, after = (logged(tmp_path, text).agents[1].devices[0] for text in (LOG, turned))
    assert after.sessions == before.sessions != ()


def test_trips_sessions_and_limits_survive_being_deployed(tmp_path):
    trips = [
        COMMUTE | {"days": "mon"},
        {"away": "2025-06-03T08:00 to 2025-06-03T09:00", "energy": 1},
    ]
    limits = {"connection": {"max_import": 3}, "inverter": {"max": 2, "devices": ["ev"]}}
    for whole in (
        logged(tmp_path),
        gridbazaar.load_scenario(street(car(trips=trips), days=3, **limits)),
    ):
        spec, horizon = whole.agents[1], whole.setting.time.whole()
        again = read_spec(json.loads(json.dumps(plain_spec(spec))), whole.setting, whole.folder)
        [before], [after] = spec.devices, again.devices
        np.testing.assert_equal(tuple(after.dynamics(horizon)), tuple(before.dynamics(horizon)))
        assert len(after.shared_limits) == len(before.shared_limits)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOG, {"energy": "kWh"}, "energy: no single column 'kWh'"),
        (LOG.replace("(Wh)", "(kW)"), {}, "kW is not a unit of energy"),
        (LOG.replace(";9000", ";-9000"), {}, "row 4 is negative"),
    ],
)
def test_a_log_that_makes_no_sense_is_refused(tmp_path, text, options, message):
    with pytest.raises(InputError, match=message):
        logged(tmp_path, text, **options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"initial": 60}, r"initial \(60\) is above capacity"),
        ({"min_charge": 8}, r"min_charge \(8\) is above max_charge"),
        ({"trips": [COMMUTE | {"ready": 51}]}, r"trips.0.ready \(51\)"),
        ({"trips": [COMMUTE | {"energy": 51}]}, r"trips.0.energy \(51\)"),
        ({"trips": [COMMUTE | {"away": "morning"}]}, "trips.0.away: 'morning' is neither"),
        ({"trips": [COMMUTE | {"away": ["2025-06-03", "2025-06-02"]}]}, "away: ends at"),
        ({"trips": [COMMUTE | {"days": "mondy"}]}, "trips.0.days"),
        ({"trips": [COMMUTE | {"enrgy": 1}]}, "unknown field 'enrgy'"),
        ({"trips": [COMMUTE, {"away": "17:00-19:00", "energy": 1}]}, "trips.1: begins before"),
        ({"trips": None}, "the field 'trips' is missing"),
        ({"sessions": []}, "trips: does not apply"),
        ({"usage": 2}, "unknown field 'usage'"),
    ],
)
def test_a_field_that_makes_no_sense_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        gridbazaar.load_scenario(street(car(**fields)))


def test_weekdays_need_a_start():
    with pytest.raises(InputError, match=r"need a time\.start"):
        gridbazaar.load_scenario(street(car(trips=COMMUTE | {"days": "mon"}), start=None))


def test_an_award_stands_although_it_says_nothing_of_the_hours_away():
    written = car(min_charge=3, trips=[{"away": "06:00-12:00", "energy": 20}], initial=30)
    loaded = gridbazaar.load_scenario(street(written, step="6h"))
    [vehicle], horizon = loaded.participants[1].devices, loaded.setting.horizon(0)
    awarded = vehicle.during(horizon).awarded(np.array([-1.0, 0, 1, -1]), horizon)
    # Another device of the home has a choice to make while the car's own plan lags behind.
    early = gridbazaar.Plan(
        np.array([20 / 6, 0, 0, 0]), np.zeros(4), {"energy": np.array([50.0, 30, 30, 30])}
    )
    assert awarded.commit(early, horizon, np.ones(4), 0.5).decided.tolist() == [-1, 0, 1, -1]
