"""A live market's real processes, on loopback."""

import json
import re
import shutil
import subprocess
from contextlib import closing
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pandas as pd
import pytest
from broker.harness import PATIENCE, free_port, wait_until
from deployment.rehearsal import write_series
from results.test_in_browser import CHROMIUM, QUIET
from support import home, load, power_of

import gridbazaar

MEMBERS = ("utility", "flat", "villa")


def clear(site, day, *options):
    """The operator starts again just after a gate, and catches up on any before it."""
    if "operator" in site.processes:
        site.kill("operator")
    site.run("operator", "--now", site.just_after_gate(day), *options)
    return site.await_day(day)


def start(site, names=MEMBERS):
    site.start_broker()
    for name in names:
        site.run(name)


def test_a_day_that_cannot_clear_falls_back_and_the_next_goes_on(live):
    site = live()
    start(site, ("flat", "villa"))
    summary = clear(site, 0, "--gather", 1)
    assert (summary["status"], summary["fallback"]) == ("infeasible", "own_plan")
    assert site.day_table(0, "bills").empty
    own = site.await_day(0, "flat")
    assert (own["fallback"], own["paid"]) == ("own_plan", 0)
    assert set(site.day_table(0, "schedules", "flat")["power"]) == {6}
    site.run("utility")
    assert clear(site, 1)["status"] == "converged"
    closing_energy = site.day_table(0, "states", "villa")["value"].iloc[-1]
    assert site.await_day(1, "villa")["initial"] == {"battery": pytest.approx(closing_energy)}

    site.kill("villa")
    shutil.rmtree(site.out / "villa")
    site.restart("villa")
    clear(site, 2, "--gather", 3)
    assert site.exit_status("villa") == 2
    assert "the state of 'battery' is unknown" in site.log("villa")
    measured = "battery: {value: 9, time: 2027-03-03T12:00}"
    (site.root / "agents" / "villa" / "measured.yaml").write_text(measured)
    site.restart("villa")
    clear(site, 3)
    assert site.await_day(3, "villa")["initial"] == {"battery": 9}


def test_the_months_peak_is_paid_once_and_the_days_can_be_billed_again(live):
    def charged(market):
        market["market"]["charges"] = [{"kind": "peak_charge", "price": 4, "agents": "flat"}]

    site = live(change=charged)
    start(site)
    clear(site, 0)
    clear(site, 1)
    bills = [site.day_table(day, "bills").set_index("agent") for day in (0, 1)]
    peaks = [table.get("peak_charge", {"flat": 0})["flat"] for table in bills]
    assert peaks == pytest.approx([4 * 6, 0], abs=1e-6)

    # The meters agree with the schedules, so the bills must be the market's.
    schedules = pd.concat(site.day_table(day, "schedules") for day in (0, 1))
    meters = schedules.pivot(index="time", columns="agent", values="power")[["flat", "villa"]]
    meters.add_suffix(" (kWh)").to_csv(path := site.folder / "meters.csv")
    site.command("settle", site.out / "operator", "--meters", path, "--out", site.folder / "billed")
    billed = pd.read_csv(site.folder / "billed" / "bills.csv").set_index("agent")["paid"]
    assert dict(billed) == pytest.approx(dict(bills[0]["paid"] + bills[1]["paid"]), abs=1e-4)


def test_live_days_are_those_of_a_simulation_with_the_same_data(live, tmp_path):
    """The appliance runs across midnight, so it and the battery must carry their states."""
    overnight = {"kind": "interruptible", "energy": 9, "max_power": 1, "window": "20:00-07:00"}
    site = live(home("washer", overnight))
    write_series(tmp_path / "prices.csv", map(site.date, range(5)))
    site.start_broker()
    folders = [site.root / "agents" / name for name in (*MEMBERS, "washer")]
    clear_both = ("--now", site.just_after_gate(1), "--gather", PATIENCE)
    site.run("operator", *folders, *clear_both)
    schedules = pd.concat(site.day_table(day, "schedules") for day in (0, 1))
    time = site.scenario.source["time"] | {"live": None, "days": 5}
    source = {**site.scenario.source, "time": time}
    expected = gridbazaar.run(gridbazaar.load_scenario(source, folder=tmp_path))
    for name in ("washer", "villa"):
        power = schedules.query("agent == @name")["power"]
        assert list(power) == pytest.approx(power_of(expected, name)[:48], abs=1e-3)


def fetch(port, path, **options):
    request = Request(f"http://127.0.0.1:{port}{path}", **options)
    with build_opener(ProxyHandler({})).open(request, timeout=60) as response:
        return response.read().decode()


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_page_and_the_metrics_show_the_market_and_no_members_data(live):
    parser = pytest.importorskip("prometheus_client.parser")
    site, port = live(home("<b>away</b>", load(7.125))), free_port()
    start(site)
    for name in MEMBERS:
        site.wait_for_log(name, "connected to")
    clear(site, 0, "--gather", 1, "--status", port)
    assert "page is at http://127.0.0.1:" in site.log("operator")
    families = parser.text_string_to_metric_families(fetch(port, "/metrics"))
    metrics = {
        family.name.removeprefix("gridbazaar_"): family.samples[0].value for family in families
    }
    expected = {"members": 4, "members_connected": 3, "days_closed": 1, "last_day_missing": 1}
    assert {name: metrics[name] for name in expected} == expected
    for options in ({"method": "POST"}, {"headers": {"Host": "rebound.example"}}):
        with pytest.raises(HTTPError):
            fetch(port, "/", **options)
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        complaints = []
        page.on("console", complaints.append)
        page.goto(f"http://127.0.0.1:{port}/")
        assert page.inner_text("#connected") == "Connected (3): flat, utility, villa"
        assert page.inner_text("#absent") == "Absent (1): <b>away</b>"
        assert "2027-03-02 is at 2027-03-01 13:00 CET" in page.inner_text("#gate")
        assert "2027-03-01: missing at the end: <b>away</b>" in page.inner_text("#faults")
        mean = site.day_table(0, "prices")["price"].mean()
        assert page.locator("#prices td").nth(2).inner_text().strip() == f"{mean:.4g}"
        assert page.locator("polyline").bounding_box()["height"] > 10
        assert "battery" not in page.content() and complaints == []
        page.screenshot(path=site.folder / "page.png")


class Mosquitto:
    """A server on loopback, and a client of it that keeps the latest message of each topic."""

    def __init__(self, folder):
        self.paho = pytest.importorskip("paho.mqtt.client")
        self.program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin")
        if not self.program:
            pytest.skip("mosquitto is not installed")
        self.port, self.config, self.latest = free_port(), folder / "mosquitto.conf", {}
        self.config.write_text(f"listener {self.port} 127.0.0.1\nallow_anonymous true\n")
        self.server = None

    def start(self):
        self.server = subprocess.Popen([self.program, "-c", self.config], stderr=subprocess.DEVNULL)
        self.client = client = self.paho.Client(self.paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_message = lambda _, __, one: self.latest.update({one.topic: one.payload})
        client.connect_async("127.0.0.1", self.port)
        client.loop_start()

    def read(self, topic):
        return json.loads(wait_until(lambda: self.latest.get(topic), topic))

    def close(self):
        if self.server:
            self.client.disconnect()
            self.client.loop_stop()
            self.server.kill()
            self.server.wait()


def test_home_assistant_finds_the_schedule_and_sends_the_measured_state(live, tmp_path):
    with closing(Mosquitto(tmp_path)) as mqtt:
        site = live()
        start(site, ("utility", "flat"))
        # The villa's clock all but stands still, half-way through the slot from 21:00.
        url, now = f"mqtt://127.0.0.1:{mqtt.port}", "2027-03-01T21:30"
        site.run("villa", "--mqtt", url, "--now", now, "--speed", 0.001)
        clear(site, 0)
        prices = site.day_table(0, "prices", "villa")["price"]
        assert "the market goes on" in site.log("villa")

        mqtt.start()
        schedule = mqtt.read("gridbazaar/villa/schedule")
        assert schedule["price"] == pytest.approx(list(prices), abs=1e-6)
        current = mqtt.read("gridbazaar/villa/now")
        assert current["devices"]["battery"] == schedule["devices"]["battery"][21]
        configs = {t: json.loads(mqtt.latest[t]) for t in mqtt.latest if t.endswith("/config")}
        render, shown = pytest.importorskip("jinja2").Template, {}
        for topic, config in configs.items():
            assert re.fullmatch(r"homeassistant/(sensor|number)/[\w-]+/config", topic, re.ASCII)
            if state := config.get("state_topic"):
                template = render(config["value_template"])
                shown[config["name"]] = template.render(value_json=mqtt.read(state))
        assert float(shown["Price"]) == pytest.approx(prices[21], abs=1e-6)
        assert float(shown["Planned power of fixed_load"]) == 1

        [state] = [one for one in configs.values() if one["name"] == "Measured state of battery"]
        assert (state["unit_of_measurement"], state["max"]) == ("kWh", 10)
        for payload in ("9.5", "40", "unavailable"):
            mqtt.client.publish(state["command_topic"], payload, qos=1)
        site.wait_for_log("villa", "40 does not lie between 0 and the capacity")
        site.wait_for_log("villa", "'unavailable' is not a number")
        clear(site, 1)
        planned = site.day_table(0, "states", "villa")["value"].to_numpy()
        expected = planned[-1] + 9.5 - planned[20:22].mean()
        assert site.await_day(1, "villa")["initial"]["battery"] == pytest.approx(expected, abs=1e-3)
        wait_until(lambda: mqtt.read("gridbazaar/villa/schedule")["date"] == "2027-03-02")
        assert mqtt.read("gridbazaar/villa/today") == schedule
        site.kill("villa")
        wait_until(lambda: mqtt.latest["gridbazaar/villa/available"] == b"offline")


def test_setpoints_hold_the_meter_and_spare_a_battery_that_is_empty(live, tmp_path):
    """At 21:30 the battery is planned to give its 2 kW, beside a load of 1 kW."""
    with closing(Mosquitto(tmp_path)) as mqtt:
        site = live()
        mqtt.start()
        start(site, ("utility", "flat"))
        url, now = f"mqtt://127.0.0.1:{mqtt.port}", "2027-03-01T21:30"
        site.run("villa", "--mqtt", url, "--now", now, "--speed", 0.001)
        clear(site, 0)
        wait_until(lambda: mqtt.read("gridbazaar/villa/now")["setpoints"])
        target = mqtt.read("gridbazaar/villa/now")["target"]
        assert target == pytest.approx(-1, abs=1e-3)

        def battery_after(topic, payload, expected):
            mqtt.client.publish(f"gridbazaar/villa/{topic}", payload, qos=1)
            wanted = pytest.approx(expected, abs=1e-3)
            wait_until(lambda: mqtt.read("gridbazaar/villa/now")["setpoints"]["battery"] == wanted)

        battery_after("power/fixed_load", 0.25, target - 0.25)
        # The meter shows 0.5 kW more than its target, so the load has risen by that.
        battery_after("power", target + 0.5, target - 0.75)
        battery_after("power/fixed_load", 3, -2)
        battery_after("measured/battery", "0%", 0)
        mqtt.client.publish("gridbazaar/villa/power", 1500, qos=1)
        site.wait_for_log("villa", "1500 is no likely power in kW")

        file = json.loads((path := site.root / "agents" / "villa" / "agent.json").read_text())
        file["agent"]["devices"].pop()
        path.write_text(json.dumps(file))
        clear(site, 1)
        of_battery = [t for t in mqtt.latest if t.endswith("/config") and "_battery_" in t]
        assert len(of_battery) == 5
        wait_until(lambda: not any(mqtt.latest[topic] for topic in of_battery))


@pytest.mark.parametrize(
    ("cleared", "now"), [("03-01T11:00", "03-01T12:01"), ("03-01T23:00", "03-02T00:01")]
)
def test_readings_count_while_an_intervals_bill_is_awaited(live, tmp_path, cleared, now):
    with closing(Mosquitto(tmp_path)) as mqtt:
        site = live(change=lambda market: market["time"].update(intraday="12h"))
        mqtt.start()
        start(site, ("utility", "flat"))
        url = f"mqtt://127.0.0.1:{mqtt.port}"
        site.run("villa", "--mqtt", url, "--now", f"2027-{now}", "--speed", 0.001)
        site.run("operator", "--now", f"2027-{cleared}", "--speed", 0.001)
        site.wait_for_log("operator", f"the gate for 2027-{now[:5]} {now[6:8]}:00 is")
        wait_until(lambda: mqtt.read("gridbazaar/villa/now")["setpoints"])
        target = mqtt.read("gridbazaar/villa/now")["target"]
        for payload, expected in (("50%", -2), ("0%", 0)):
            mqtt.client.publish("gridbazaar/villa/power/fixed_load", target + 3, qos=1)
            mqtt.client.publish("gridbazaar/villa/measured/battery", payload, qos=1)
            wanted = {"fixed_load": target + 3, "battery": expected}
            wait_until(
                lambda wanted=wanted: (
                    mqtt.read("gridbazaar/villa/now")["setpoints"]
                    == pytest.approx(wanted, abs=1e-3)
                )
            )
