"""Finding plug-ins: beside the scenario, installed, and by entry point."""

import os
import pickle
import subprocess
import sys

import pytest
import yaml
from support import battery, home, load, power_of, scenario, utility
from support import gridbazaar as command

import gridbazaar
from gridbazaar import InputError, Strategy
from gridbazaar.common.plugins import load_class, reference_to
from gridbazaar.common.plugins.importing import source_files

FLAT = """from gridbazaar import Strategy

class Flat(Strategy):
    def bid(self, quote):
        return [{}] * len(quote.price)
"""

NOISY = """import cvxpy as cp
from gridbazaar import Device, Formulation, Strategy

class Noisy(Strategy):
    def __init__(self, spread):
        self.spread, self.spent = spread, 0.0

    def prepare(self):
        self.shading = self.rng.normal(self.spent / 1000, self.spread, self.horizon.slots)

    def bid(self, quote):
        return self.optimise(quote, price=quote.price + self.shading)

    def settled(self, bill):
        self.spent += bill.paid

class Kettle(Device):
    wanted: float

    def formulate(self, horizon):
        power = cp.Variable(horizon.slots, nonneg=True)
        return Formulation(power, cost=cp.square(power - self.wanted))
"""


def project(folder, files, strategy="mine:Flat"):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    path = folder / "scenario.yaml"
    path.write_text(yaml.safe_dump(scenario(utility(), home("h", strategy=strategy))))
    return path


def bid_in(path):
    return power_of(gridbazaar.run(path), "h")[0]


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A distribution outside the checkout, laid out as pip leaves one."""
    site = tmp_path / "site-packages"
    (site / "rivals").mkdir(parents=True)
    (site / "rivals" / "__init__.py").write_text(NOISY)
    (info := site / "rivals-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: rivals\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[gridbazaar.strategies]\nnoisy = rivals:Noisy\n"
        "[gridbazaar.devices]\nkettle = rivals:Kettle\n"
    )
    monkeypatch.syspath_prepend(site)
    yield site
    sys.modules.pop("rivals", None)


def test_plug_ins_give_the_same_result_in_mesa_and_in_processes(installed, tmp_path):
    (tmp_path / "beside.py").write_text(NOISY)
    ways = {"noisy": "kettle", "rivals:Noisy": "rivals:Kettle", "beside:Noisy": "beside:Kettle"}
    homes = [
        home(
            f"h{number}",
            *(load(1), battery(wear=0.01), {"kind": kind, "wanted": 1}),
            strategy=strategy,
            options={"spread": 0.05},
            forecast_error=0.1,
        )
        for number, (strategy, kind) in enumerate(ways.items())
    ]
    market = scenario(utility(0.2, quadratic=0.01), *homes, time={"step": "6h", "days": 2})
    loaded = gridbazaar.load_scenario(market, folder=tmp_path)
    here, there = gridbazaar.run(loaded), gridbazaar.run(loaded, "processes", processes=2)
    assert here.converged and not here.summary["faults"]
    for table, column in (("prices", "price"), ("schedules", "power"), ("bills", "paid")):
        expected = pytest.approx(list(getattr(here, table)[column]), abs=1e-9)
        assert list(getattr(there, table)[column]) == expected


def test_an_installed_plug_in_is_blamed_by_its_own_line(installed):
    broken = home("h", load(1), strategy="noisy", options={"spread": -1})
    fault = gridbazaar.run(scenario(utility(), broken)).summary["faults"]["h"]
    assert f"({installed / 'rivals' / '__init__.py'}, line 9)" in fault


def test_a_misspelt_entry_point_gets_a_suggestion(installed):
    with pytest.raises(InputError, match="did you mean 'noisy'"):
        gridbazaar.run(scenario(utility(), home("h", strategy="noisey")))


def test_two_folders_can_have_modules_of_the_same_name(tmp_path):
    lazy = FLAT.format("__import__('helper').POWER")
    models = [
        gridbazaar.MarketModel(
            project(tmp_path / str(n), {"mine.py": lazy, "helper.py": f"POWER={n}"})
        )
        for n in (1, 2)
    ]
    for model in models:
        model.run_model()
    assert [model.agent("h").bid[0] for model in models] == [1, 2]
    assert not {"mine", "helper"} & sys.modules.keys()


@pytest.mark.parametrize("edited", ["mine.py", "helper.py"])
def test_an_edit_between_runs_counts_even_at_the_same_size_and_time(tmp_path, edited):
    files = {"mine.py": "from helper import X\n" + FLAT.format("X * 1"), "helper.py": "X = 1"}
    path = project(tmp_path, files)
    assert bid_in(path) == 1
    before = (tmp_path / edited).stat()
    (tmp_path / edited).write_text(files[edited].replace("1", "3"))
    os.utime(tmp_path / edited, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert bid_in(path) == 3


@pytest.mark.parametrize(
    ("strategy", "files"),
    [
        ("mine.py:Flat", {"mine.py": FLAT.format(2)}),
        ("my-bids:Flat", {"my-bids.py": FLAT.format(2)}),
        ("loose/mine.py:Flat", {"loose/mine.py": FLAT.format(2)}),
        ("random:Flat", {"random.py": "import random\n" + FLAT.format("random.choice([2])")}),
        ("pack:Flat", {"pack/__init__.py": "from .a import Flat", "pack/a.py": FLAT.format(2)}),
        ("mine:Flat", {"mine.py": "import p.q\n" + FLAT.format("p.q.X"), "p/q.py": "X = 2"}),
        ("mine:Flat", {"mine.py": "\ufeff" + FLAT.format(2).replace("\n", "\r\n")}),
    ],
)
def test_modules_are_found_as_people_lay_them_out(tmp_path, strategy, files):
    assert bid_in(project(tmp_path, files, strategy)) == 2
    assert source_files(tmp_path, strategy) == sorted(tmp_path / name for name in files)


@pytest.mark.parametrize(
    ("text", "strategy", "words"),
    [
        ("x = 1\ndef f(:\n", "mine:Flat", ["SyntaxError", "mine.py, line 2)"]),
        ("\n\nimport absent_module", "mine:Flat", ["'absent_module'", "mine.py, line 3)"]),
        ("import sys\nsys.exit(0)", "mine:Flat", ["sys.exit(0)", "mine.py, line 2)"]),
        (FLAT, "mine:Flatt", ["mine.py has no 'Flatt'; did you mean 'Flat'?"]),
        ("class Flat: ...", "mine:Flat", ["mine.py, line 1) is not a subclass"]),
        (FLAT, "yours:Flat", ["there is no yours.py in", "no module 'yours' is installed"]),
        (FLAT, "mine:", ["write module:Class"]),
        (FLAT, "../mine:Flat", ["write module:Class"]),
    ],
)
def test_a_plug_in_that_does_not_load_is_explained(tmp_path, text, strategy, words):
    with pytest.raises(InputError, match="agent 'h': strategy: cannot load") as refusal:
        gridbazaar.run(project(tmp_path, {"mine.py": text}, strategy))
    assert [word for word in words if word not in str(refusal.value)] == []


def test_the_command_gives_one_line_and_the_status_for_bad_input(tmp_path):
    path = project(tmp_path, {"mine.py": "\n1 / 0"})
    ended = command("run", path, "--mode", "processes", cwd=tmp_path)
    assert ended.returncode == 2
    assert "agent 'h'" in ended.stderr and "mine.py, line 2" in ended.stderr
    assert "Traceback" not in ended.stderr


def test_a_class_from_a_folder_unpickles_in_another_process(tmp_path):
    project(tmp_path, {"mine.py": FLAT.format(1)})
    found = load_class("mine:Flat", Strategy, tmp_path)
    assert reference_to(found) == "mine:Flat"
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).__name__)"
    name = subprocess.check_output([sys.executable, "-c", code], input=pickle.dumps(found))
    assert name.strip() == b"Flat"
