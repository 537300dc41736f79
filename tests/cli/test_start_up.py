"""What a run need not import, and compiling where nothing can be written."""

import subprocess
import sys

import numba
import pytest

from gridbazaar.solvers.compiled import jit


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "gridbazaar", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}


def test_help_imports_no_solver_mesa_or_pandas():
    imported = imported_by("--help")
    assert "typer" in imported
    assert imported.isdisjoint({"cvxpy", "osqp", "clarabel", "scipy", "numba", "mesa", "pandas"})


def test_a_market_of_built_in_homes_never_imports_cvxpy(tmp_path):
    imported = imported_by("run", "street", "--out", tmp_path)
    assert "numba" in imported and "mesa" not in imported
    assert imported.isdisjoint({"cvxpy", "plotly", "scipy.sparse.csgraph"})


def test_a_run_leaves_the_start_method_of_the_callers_processes_alone():
    program = (
        "import multiprocessing as mp, gridbazaar as gb; gb.run('nwulu-1');"
        "print(mp.get_start_method(allow_none=True))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "None"


def test_a_kernel_runs_where_no_cache_can_be_written(monkeypatch):
    def double(number):
        return 2 * number

    def refuse(locator):
        raise PermissionError

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(double)
    assert jit.entry_point(double)(4) == 8
