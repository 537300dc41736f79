"""The rules that keep the source readable. `lint-imports` checks the order of the packages."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gridbazaar as gb

SOURCE = Path(gb.__file__).parent
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): (
        ast.parse(path.read_text())
    )
    for path in SOURCE.rglob("*.py")
}


def nodes(kind):
    for module, tree in MODULES.items():
        yield from ((module, node) for node in ast.walk(tree) if isinstance(node, kind))


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for module, node in nodes(ast.ClassDef):
        homes[node.name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


def test_imports_form_no_circle_even_for_annotations():
    imports = defaultdict(set)
    for module, node in nodes(ast.ImportFrom):
        for name in node.names:
            inner = f"{node.module}.{name.name}"
            imports[module].add(inner if inner in MODULES else node.module)
    assert set(TopologicalSorter(imports).static_order()) >= imports.keys()


def test_no_code_tests_the_class_of_a_device():
    devices = {"Device"}
    for _ in range(5):
        for _, node in nodes(ast.ClassDef):
            if devices & {ast.unparse(base) for base in node.bases}:
                devices.add(node.name)
    tests = [
        (module, ast.unparse(call))
        for module, call in nodes(ast.Call)
        if ast.unparse(call.func) in ("isinstance", "issubclass")
        and {n.id for n in ast.walk(call.args[1]) if isinstance(n, ast.Name)} & devices - {"Device"}
    ]
    assert {"Battery", "Network"} <= devices and tests == []


@pytest.mark.parametrize("name", ["lumpy", "has_integer_choices"])
def test_a_device_says_under_either_name_that_it_has_integer_choices(name):
    device = type("Switch", (gb.Device,), {name: property(lambda self: True)})()
    assert (device.lumpy, device.has_integer_choices) == (True, True)
    assert (gb.Device().lumpy, gb.Device().has_integer_choices) == (False, False)
