"""A scenario may read what an earlier run wrote. Its results must then not replace that."""

import pytest
import yaml
from support import home, load, scenario, utility
from typer.testing import CliRunner

import gridbazaar
from gridbazaar.cli import app
from gridbazaar.common.errors import InputError


def test_results_never_replace_a_file_that_their_scenario_reads(tmp_path):
    out, path = tmp_path / "out", tmp_path / "second.yaml"
    gridbazaar.run(scenario(utility(0.2), home("flat", load(1)))).save(out)
    before = (out / "prices.csv").read_bytes()
    buy = {"file": "out/../out/prices.csv", "column": "price", "scale": 2}
    path.write_text(yaml.safe_dump(scenario(utility(buy), home("flat", load(1)))))
    with pytest.raises(InputError, match=r"reads its prices\.csv"):
        gridbazaar.run(path).save(out)
    for command in (["run"], ["sweep", "--set", "seed=1,2"]):
        ended = CliRunner().invoke(app, [*command, str(path), "--out", str(out)])
        assert "reads its prices.csv" in str(ended.exception)
    assert (out / "prices.csv").read_bytes() == before
