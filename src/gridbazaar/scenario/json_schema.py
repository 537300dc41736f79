"""The scenario format as a JSON Schema for editors, drawn from the models that read it."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, TypeAlias

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from gridbazaar.devices.shared_limits import Connection, Inverter
from gridbazaar.devices.weather import Plant
from gridbazaar.ledger.charges.sharing import PRICE_RULES, Sharing
from gridbazaar.market.forecasts import KINDS
from gridbazaar.market.setting import AgentSpec, Setting
from gridbazaar.scenario.catalogue import CHARGES, DEVICES, MECHANISMS
from gridbazaar.scenario.groups import Choice, Group, Uniform
from gridbazaar.scenario.loader import SECTIONS
from gridbazaar.scenario.profiles import Profile
from gridbazaar.scenario.series.reader import FORMS
from gridbazaar.scenario.series.schema import SessionFile

Schema: TypeAlias = dict[str, Any]
_NOTES = ("description", "default")
_BESIDE_A_DEVICE = {
    "forecast": {"type": "object", "description": "By field, the series that its owner expects."},
    "past": {"type": "object", "description": "By field, the values of some days before the run."},
}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


def scenario_schema() -> Schema:
    sections = [model for model in SECTIONS.values() if model is not None]
    forms: list[type[BaseModel]] = [*FORMS.values(), Profile]
    models = [Setting, AgentSpec, Group, Uniform, Choice, *sections, *forms, *_plants()]
    models += [SessionFile, Connection, Inverter, *KINDS.values()]
    pairs: Any = [
        (model, "validation") for model in [*models, *DEVICES.values(), *CHARGES.values(), Sharing]
    ]
    references, whole = models_json_schema(pairs, schema_generator=_SchemaWriter)
    parts: Schema = _tidied(whole["$defs"])

    def ref(model: type[BaseModel]) -> Schema:
        return dict(references[model, "validation"])

    def part(model: type[BaseModel]) -> Schema:
        return dict(parts[_name(ref(model))])

    def fields(model: type[BaseModel]) -> Any:
        return part(model)["properties"]

    numbers = {"type": "array", "items": {"type": "number"}}
    parts["series"] = {"anyOf": [{"type": "number"}, numbers, *map(ref, forms)]}
    parts["plant"] = {"anyOf": [ref(plant) for plant in _plants()]}
    parts["draw"] = {"anyOf": [ref(Uniform), ref(Choice)]}
    kinds = {kind: ref(device) for kind, device in DEVICES.items()}
    nested: list[type[BaseModel]] = [*_plants(), Connection, Inverter]
    _allow_draws(parts, [*kinds.values(), *map(ref, nested)])
    for kind, tagged in (*DEVICES.items(), *CHARGES.items()):
        fields(tagged)["kind"] = {"const": kind}
    for device in DEVICES.values():
        _allow_plants(fields(device), device)
        fields(device).update(_BESIDE_A_DEVICE)
    forecast = fields(AgentSpec)["forecast"]
    forecast["anyOf"] = [*map(ref, KINDS.values()), {"type": forecast.pop("type")}]
    car = fields(DEVICES["ev"])
    car["trips"]["anyOf"].append(ref(Profile))
    car["sessions"]["anyOf"].append(ref(SessionFile))
    top = part(Setting)
    top["properties"] |= {name: ref(model) for name, model in SECTIONS.items() if model}
    top["properties"]["network"]["description"] = "The buses and lines that connect the agents."
    top["properties"]["agents"] = {
        "description": "The agents, or groups of them. An operator is added if there is none.",
        "type": "array",
        "items": _agent(part(AgentSpec), part(Group), kinds),
    }
    rules = parts["MarketRules"]["properties"]
    rules["mechanism"]["anyOf"] = [{"enum": list(MECHANISMS)}, {"type": "string", "pattern": ":"}]
    charges = {kind: ref(charge) for kind, charge in CHARGES.items()}
    _reshape(rules, charges={"type": "array", "items": _one_of(charges)}, sharing=ref(Sharing))
    fields(Sharing)["price"]["anyOf"] = [{"enum": list(PRICE_RULES)}, {"$ref": "#/$defs/series"}]
    for merged in (Setting, AgentSpec, Group):
        del parts[_name(ref(merged))]
    return top | {
        "$schema": GenerateJsonSchema.schema_dialect,
        "title": "gridbazaar scenario",
        "description": "A market, its agents and their devices.",
        "required": [*top["required"], "agents"],
        "$defs": parts,
    }


def _one_of(kinds: dict[str, Schema]) -> Schema:
    plug_in = {"type": "string", "pattern": ":", "description": "A plug-in, as module:Class."}
    return {
        "type": "object",
        "required": ["kind"],
        "properties": {"kind": {"anyOf": [{"enum": list(kinds)}, plug_in]}},
        "allOf": [
            {"if": {"properties": {"kind": {"const": kind}}, "required": ["kind"]}, "then": then}
            for kind, then in kinds.items()
        ],
    }


def _agent(agent: Schema, group: Schema, kinds: dict[str, Schema]) -> Schema:
    fields = group["properties"] | agent["properties"]
    bus = {"anyOf": [fields["bus"], {"type": "array", "items": fields["bus"]}]}
    _reshape(fields, devices={"type": "array", "items": _one_of(kinds)}, bus=bus)
    return agent | {
        "properties": fields,
        "required": [name for name in agent["required"] if name != "name"],
        "anyOf": [{"required": ["name"]}, {"required": ["columns"]}],
    }


def _reshape(fields: Schema, **shapes: Schema) -> None:
    """Give some fields another shape, and keep their descriptions."""
    for name, shape in shapes.items():
        fields[name] = {"description": fields[name]["description"], **shape}


def _allow_draws(parts: Schema, waiting: list[Schema]) -> None:
    """Any field of a device may be drawn at random, and so may those of its parts."""
    done = {"draw"}
    while waiting:
        if (name := _name(waiting.pop())) not in done:
            done.add(name)
            waiting += _references(parts[name])
            for key, field in (fields := parts[name].get("properties", {})).items():
                notes = {note: field.pop(note) for note in _NOTES if note in field}
                fields[key] = notes | {"anyOf": [field, {"$ref": "#/$defs/draw"}]}


def _allow_plants(fields: Schema, device: type[BaseModel]) -> None:
    """A device that looks at a field before it is read takes a plant's description there."""
    for validator in device.__pydantic_decorators__.field_validators.values():
        for name in validator.info.fields if validator.info.mode == "before" else ():
            fields[name]["anyOf"].append({"$ref": "#/$defs/plant"})


def _plants(base: type[Plant] = Plant) -> list[type[Plant]]:
    kinds = base.__subclasses__()
    return [plant for kind in kinds for plant in _plants(kind)] if kinds else [base]


def _name(reference: Schema) -> str:
    return str(reference["$ref"]).rpartition("/")[2]


def _references(node: Any) -> Iterator[Schema]:
    if isinstance(node, dict) and "$ref" in node:
        yield node
    if isinstance(node, dict | list):
        for child in node.values() if isinstance(node, dict) else node:
            yield from _references(child)


def _tidied(node: Any) -> Any:
    """Pydantic leaves bounds under its own names, and knows no parts but its own."""
    if isinstance(node, list):
        return [_tidied(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "x-part" in node:
        notes = {note: node[note] for note in _NOTES if note in node}
        return notes | {"$ref": f"#/$defs/{node['x-part']}"}
    return {_BOUNDS.get(key, key): _tidied(value) for key, value in node.items()}


def _field_notes(model: type) -> dict[str, str]:
    """The docstrings under fields. Left to pydantic, reading them would slow every start-up."""
    notes = {}
    for base in reversed(model.__mro__):
        if base.__module__.startswith("gridbazaar."):
            body = ast.parse(inspect.getsource(base)).body[0]
            for field, below in pairwise(ast.iter_child_nodes(body)):
                match field, below:
                    case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(note))):
                        notes[name] = " ".join(note.split())
    return notes


class _SchemaWriter(GenerateJsonSchema):
    ignored_warning_kinds = {"skipped-choice", "non-serializable-default"}  # noqa: RUF012

    def handle_invalid_for_json_schema(self, schema: Any, error_info: str) -> Schema:
        return {}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def model_schema(self, schema: Any) -> Schema:
        declared = super().model_schema(schema)
        aliases = {name: field.alias for name, field in schema["cls"].model_fields.items()}
        for name, note in _field_notes(schema["cls"]).items():
            declared.get("properties", {}).get(aliases.get(name) or name, {})["description"] = note
        return declared

    def str_schema(self, schema: Any) -> Schema:
        numbers = {"type": ["string", "number"]} if schema.get("coerce_numbers_to_str") else {}
        return super().str_schema(schema) | numbers

    def function_before_schema(self, schema: Any) -> Schema:
        """A list that is looked at first may be written as its only item."""
        declared = super().function_before_schema(schema)
        return {"anyOf": [declared, declared["items"]]} if "items" in declared else declared
