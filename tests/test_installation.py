"""What users install is whole: the examples run from it, far from the checkout."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def git_url(folder):
    for part in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / part, folder)
    shutil.copytree(ROOT / "src", folder / "src", ignore=shutil.ignore_patterns("__pycache__"))
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for step in (["init"], ["add", "."], [*author, "commit", "--message", "Copy"]):
        call("git", *step, cwd=folder)
    return f"git+{folder.as_uri()}"


def wheel(folder):
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=ROOT)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize(("source", "mode"), [(wheel, "mesa"), (git_url, "central")])
def test_a_bundled_example_runs_from_an_installed_copy(tmp_path, source, mode):
    origin, site, empty = (tmp_path / name for name in ("origin", "site", "empty"))
    origin.mkdir()
    empty.mkdir()
    offline = "--no-index", "--no-deps", "--no-build-isolation"
    call(sys.executable, "-m", "pip", "install", *offline, "--target", site, source(origin))
    installed = {"cwd": empty, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = call(sys.executable, "-c", "import gridbazaar; print(gridbazaar.__file__)", **installed)
    assert where.startswith(str(site))
    assert "converged" in call(
        site / "bin/gridbazaar", "run", "street", "--mode", mode, **installed
    )
    assert (empty / "results/street/report.html").exists()
