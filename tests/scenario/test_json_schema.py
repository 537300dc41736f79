import json

import pytest
from jsonschema import Draft202012Validator
from support import SHARED, battery, gridbazaar, home, load, scenario

from gridbazaar.scenario.bundled import bundled
from gridbazaar.scenario.catalogue import CHARGES, DEVICES
from gridbazaar.scenario.yaml_reader import read_yaml

FILES = [*bundled().values(), *sorted((SHARED / "scenarios").glob("*.yaml"))]


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(gridbazaar("schema").stdout)
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_scenarios_conform(validator, path):
    validator.validate(read_yaml(path))


def test_every_device_is_described(validator):
    parts = validator.schema["$defs"].values()
    kinds = {part.get("properties", {}).get("kind", {}).get("const") for part in parts}
    assert kinds - {None} == {*DEVICES, *CHARGES, "mean", "error"}
    assert validator.schema["$defs"]["PV"]["properties"]["power"]["description"]


@pytest.mark.parametrize(
    ("device", "valid"),
    [
        (battery(capacity={"uniform": [5, 9]}), True),
        (battery(capacity=-1), False),
        (battery(capcity=1), False),
        ({"kind": "batery"}, False),
        ({"kind": "mine:Pump", "anything": 1}, True),
        (load({"file": "a.csv", "column": 7, "step": "varies", "where": {"id": 1}}), True),
        (load({"file": "a.csv", "stamps": "middle"}), False),
        (
            load({"periods": {"a": {"value": 1, "window": "1:00-2:00", "months": [1]}, "b": 0}}),
            True,
        ),
        (
            {"kind": "pv", "power": {"irradiance": {"daily": [0]}, "area": 9, "efficiency": 0.2}},
            True,
        ),
        (load("a.csv"), False),
    ],
)
def test_it_tells_right_from_wrong(validator, device, valid):
    assert validator.is_valid(scenario(home("h", device))) is valid
