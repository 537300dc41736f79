"""A program written against the second release still runs."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

PROGRAM = Path(__file__).parent / "released_program_2.py"
RELEASED_NAMES = {
    *("Bill", "Charge", "Clock", "Device", "Formulation", "GridbazaarError", "Horizon"),
    *("InputError", "MarketEnv", "MarketModel", "Mechanism", "Order", "Plan", "PowerSeries"),
    *("PriceSeries", "Quote", "Range", "Result", "Scenario", "Series", "Strategy", "Surcharge"),
    *("check_strategy", "compare_heuristics", "compare_programs", "load_result", "load_scenario"),
    *("market_page", "measure_misreporting", "run", "settle", "sweep"),
}


def test_the_program_runs(tmp_path):
    program = shutil.copy(PROGRAM, tmp_path)
    ended = subprocess.run([sys.executable, program], cwd=tmp_path, capture_output=True, text=True)
    assert (ended.returncode, ended.stdout) == (0, "done\n"), ended.stderr


def test_the_program_uses_every_released_name_and_no_other():
    used = {
        node.attr
        for node in ast.walk(ast.parse(PROGRAM.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "gb"
    }
    assert used == RELEASED_NAMES
