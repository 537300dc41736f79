"""Aggregators with brokers of their own, on loopback and on network namespaces."""

import json
import random
import sqlite3
import time
from contextlib import closing

import pandas as pd
import pytest
from broker.harness import PATIENCE, Site, free_port, gate, wait_until, write_scenario
from deployment.namespaces import BROKER_HOST, ip, namespaces
from support import agent, battery, home, load, pv, scenario, utility

import gridbazaar
from gridbazaar.deployment.deploy import deploy

AREAS = ("north", "south", "east")


def three_areas(days, *further, **market):
    """The north has an engine for what its connection cannot carry, and the east is under it."""
    engine = {"kind": "generator", "min": 0, "max": 20, "linear": 0.6, "quadratic": 0.01}
    return scenario(
        utility([0.1, 0.2, 0.3, 0.4] * days, quadratic=0.02, sell=0.05, max_export=20),
        {"name": "north", "kind": "aggregator", "connection": {"max_import": 5}},
        {"name": "south", "kind": "aggregator"},
        {"name": "east", "kind": "aggregator", "under": "north"},
        agent("engine", "generator", engine, under="north"),
        home("mill", load([1, 2, 1, 4] * days), under="north"),
        home("flat", load([1, 2, 1, 3] * days), under="east"),
        home(
            "villa", load(2), pv([0, 3, 4, 0] * days), battery(30, 3, 6, wear=0.01), under="south"
        ),
        *further,
        time={"step": "6h", "days": days},
        **{"deadline": PATIENCE, "charges": [{"kind": "energy_fee", "import": 0.05}], **market},
    )


class Tree(Site):
    """Each market has three processes: its broker, its owner, and all of its other members."""

    def __init__(self, folder, market, hosts=None, network=None):
        hosts, self.network = hosts or {}, network or {}
        self.areas = {
            one["name"]: f"tcp://{hosts.get(one['name'], '127.0.0.1')}:{free_port()}"
            for one in market["agents"]
            if one["kind"] == "aggregator"
        }
        super().__init__(folder, market, hosts.get("operator", "127.0.0.1"))

    def deploy(self, market):
        self.scenario = gridbazaar.load_scenario(write_scenario(self.folder, market))
        self.changes = deploy(self.scenario, self.root, self.endpoint, areas=self.areas)

    def launch(self, *options, gather=PATIENCE):
        for owner in ("operator", *self.areas):
            site = self.root if owner == "operator" else self.root / "areas" / owner
            where = {"namespace": self.network.get(owner)}
            usual = ("--out", self.out / owner, "--wait", PATIENCE, "--gather", gather, *options)
            members = [one for one in (site / "agents").iterdir() if one.name != owner]
            self.start(f"{owner}-broker", "broker", site / "broker", **where)
            self.start(owner, "agent", site / "agents" / owner, *usual, **where)
            self.start(f"{owner}-members", "agent", *members, *usual, **where)

    def finish_all(self):
        self.finish(*(label for label in self.processes if not label.endswith("broker")))

    def rows(self, owner, query):
        with closing(sqlite3.connect(self.out / owner / "journal.sqlite", timeout=60)) as journal:
            return journal.execute(query).fetchall()

    def own_summary(self, spec):
        folder = self.out / (spec.under or "operator") / "agents" / spec.name
        return json.loads((folder / "summary.json").read_text())

    def check_accounts(self):
        """Each market settles each day once, and what it has billed is what its members booked."""
        days = list(range(self.scenario.setting.time.day_count))
        for owner in ("operator", *self.areas):
            totals = self.rows(owner, "SELECT day, sum(paid) FROM bills GROUP BY day")
            assert [day for day, _ in totals] == days
            assert all(abs(total) < 1e-9 for _, total in totals)
        for spec in self.scenario.participants:
            query = f"SELECT day, paid FROM bills WHERE agent = '{spec.name}' ORDER BY day"
            billed = self.rows(spec.under or "operator", query)
            if spec.kind == "aggregator":
                assert self.rows(spec.name, "SELECT day, paid FROM parent_bills") == billed
            else:
                own = self.own_summary(spec)
                assert own["days_settled"] == len(billed)
                assert own["paid"] == pytest.approx(sum(paid for _, paid in billed), abs=1e-9)


@pytest.fixture
def tree(tmp_path):
    made = []
    yield lambda *given, **options: made.append(Tree(tmp_path, *given, **options)) or made[-1]
    for site in made:
        site.close()


def test_a_deployed_tree_gives_the_bills_of_one_process_and_shows_no_member_above(tree):
    site = tree(three_areas(2))
    expected = site.undisturbed().bills.set_index("agent")["paid"]
    site.launch()
    site.finish_all()
    site.check_accounts()
    for spec in (one for one in site.scenario.participants if one.kind != "aggregator"):
        assert site.own_summary(spec)["paid"] == pytest.approx(expected[spec.name], abs=1e-6)
    north = site.out / "north"
    collected = pd.read_csv(north / "bills.csv").set_index("agent").loc["north", "paid"]
    kept = collected + pd.read_csv(north / "parent_bills.csv")["paid"].sum()
    assert kept == pytest.approx(expected["north"], abs=1e-6)
    # With readings that equal the schedules, the charges that came from below stand.
    times = pd.read_csv(north / "prices.csv")["time"]
    pd.DataFrame({"time": times, "mill": [1, 2, 1, 4] * 2}).to_csv(north / "m.csv", index=False)
    settled = gridbazaar.settle(north, north / "m.csv", unit="kW").bills.set_index("agent")["paid"]
    billed = pd.read_csv(north / "bills.csv").set_index("agent")["paid"]
    assert settled.to_dict() == pytest.approx(billed.to_dict(), abs=1e-4)
    above = [site.root / "broker", site.root / "agents", site.out / "operator"]
    files = [path for folder in above for path in folder.rglob("*") if path.is_file()]
    for path in [*files, site.folder / "operator.log", site.folder / "operator-broker.log"]:
        if path.suffix != ".html":  # The page holds a library with all kinds of words.
            assert not [name for name in (b"villa", b"mill", b"east") if name in path.read_bytes()]


def test_deploying_again_keeps_every_key_and_an_aggregator_can_get_a_new_one(tree):
    site = tree(three_areas(1))
    again = deploy(site.scenario, site.root, None, rekey=["east"])
    assert (again.new_keys, again.revoked, again.areas) == (["east"], [], site.areas)
    with pytest.raises(gridbazaar.InputError, match="would both be at"):
        deploy(site.scenario, site.root, None, areas={"east": site.endpoint})
    site.launch()
    site.finish_all()
    site.check_accounts()


def test_an_area_without_its_parent_clears_by_itself_against_its_last_position(tree, tmp_path):
    site = tree(three_areas(3, gate(tmp_path, day=1, quote=1)))
    site.launch("--alone-after", 2)
    site.wait_at_gate()
    site.kill("operator-broker")
    site.finish("south", "south-members", "north", "north-members", "east", "east-members")
    assert (
        "cleared by itself"
        in json.loads((site.out / "north/summary.json").read_text())["warnings"][0]
    )
    # Its evening load is 7 kW, of which the connection had brought 5.
    schedules = pd.read_csv(site.out / "north" / "schedules.csv")
    engine = schedules.query("agent == 'engine'")["power"].to_numpy()
    assert engine[[3, 11]] == pytest.approx([-2, -2], abs=0.1)
    assert [day for day, _ in site.rows("north", "SELECT day, paid FROM parent_bills")] == [0]


def test_three_areas_survive_random_kills_and_a_cut_from_the_parent(tree):
    with namespaces(("operator", *AREAS)) as network:
        hosts = {name: f"192.0.2.{number}" for number, name in enumerate(AREAS, start=2)}
        site = tree(three_areas(6, deadline=8), hosts | {"operator": BROKER_HOST}, network)
        site.launch("--alone-after", 10, gather=6)
        draw = random.Random(1)

        def after(lines, owner="operator"):
            enough = site.log(owner).count("\n") + lines
            wait_until(
                lambda: (
                    site.log(owner).count("\n") >= enough or not site.processes[owner].is_alive()
                )
            )

        for victim in draw.sample([label for label in site.processes for _ in range(2)], 8):
            after(draw.randint(3, 12))
            site.kill(victim)
            time.sleep(draw.uniform(0, 0.2))
            site.restart(victim)
        after(10)
        ip("-n", network["operator"], "link", "set", "south", "down")
        site.wait_for_log("south", "cleared by itself")
        site.wait_for_log("operator", "agent 'south' is missing")
        ip("-n", network["operator"], "link", "set", "south", "up")
        site.finish_all()
        site.check_accounts()
        assert "agent 'south' is back" in site.log("operator")
