"""Reading a scenario file's YAML as people type it.

Values are built straight from libyaml's events. PyYAML's own loader is several times slower, reads
17:00 as 1020 and 1e-3 as text, lets a repeated key win, and overflows the stack on deep nesting.
"""

import re
import sys
from collections.abc import Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from yaml import AliasEvent, MappingEndEvent, MappingStartEvent, ScalarEvent, SequenceEndEvent

from gridbazaar.common.errors import InputError
from gridbazaar.common.fields import folded
from gridbazaar.scenario.series.encoding import read_unicode

MAX_BYTES = 500_000_000
MAX_DEPTH = 50
MAX_ALIASED = 20_000_000

_Parser = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_WORDS: dict[str, object] = {
    **dict.fromkeys(("", "~", "null")),
    **dict.fromkeys(("true", "yes", "on"), True),
    **dict.fromkeys(("false", "no", "off"), False),
    **{sign + word: float(sign + word[1:]) for sign in "+-" for word in (".inf", ".nan")},
    **{word: float(word[1:]) for word in (".inf", ".nan")},
}
# A whole number with a leading zero, such as a meter's, stays text.
_INTEGER = re.compile(r"[-+]?(0|[1-9][0-9_]{0,30})(?<!_)", re.ASCII)
_FLOAT = re.compile(r"[-+]?((\d+\.\d*|\.\d+)([eE][-+]?\d+)?|\d+[eE][-+]?\d+)", re.ASCII)
# Under these keys `1.10` and `NO` are names, not a number and a truth value.
_NAMING = frozenset({"name", "column", "sheet", "file", "match", "where", "description", "bus"})
_COLLECTIONS = (list, dict)
_ADVICE = {
    "tab": "indent with spaces, not tabs",
    "cannot start any token": "indent with spaces, and quote text that begins with a symbol",
    "mapping values are not allowed": "check the indentation, and quote text that holds ': '",
    "escape": "write a path with forward slashes",
    "hexdecimal": "write a path with forward slashes",
    "expected key": "check the indentation",
}


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_unicode(path, MAX_BYTES, "save the file as UTF-8"))


def parse_yaml(text: str) -> Any:
    # Text copied from a web page brings no-break spaces, and from Markdown its fences.
    text = text.replace("\xa0", " ")
    if text.startswith("```"):
        text = re.sub(r"(?m)^```\w*", "", text)
    try:
        return _Builder(text).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_explain(error)) from None
    except yaml.reader.ReaderError as error:
        line = text.encode().count(b"\n", 0, error.position) + 1
        raise InputError(f"line {line}: {error.reason}; is this a YAML file?") from None


def _explain(error: yaml.MarkedYAMLError) -> str:
    problem, here, began = str(error.problem), error.problem_mark, error.context_mark
    if here is None:
        return problem
    advice = next((f"; {tip}" for sign, tip in _ADVICE.items() if sign in problem), "")
    if began and began.line != here.line:
        problem += f" ({error.context} from line {began.line + 1})"
    return f"line {here.line + 1}, column {here.column + 1}: {problem}{advice}"


class _Scalars(dict[str, object]):
    """Unquoted texts and what they mean. Most recur, so each is worked out once."""

    def __missing__(self, text: str) -> object:
        value: object
        if _INTEGER.fullmatch(text):
            value = int(text.replace("_", ""))
        else:
            value = float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)
        self[text] = value
        return value


class _Builder:
    def __init__(self, text: str) -> None:
        self._next: Any = _Parser(text).get_event
        self._scalars = _Scalars()
        # Each anchor's value, with how many values it holds and how deep it goes.
        self._anchors: dict[str, tuple[Any, int, int]] = {}
        self._written = self._aliased = self._deepest = 0

    def document(self) -> Any:
        documents: list[Any] = []
        while type(event := self._next()) is not yaml.StreamEndEvent:
            if type(event) is yaml.DocumentStartEvent:
                if (value := self._value(self._next(), 0, False)) is None:
                    continue
                if documents:
                    raise _refusal(event, "a second document begins; a file holds one scenario")
                documents.append(value)
        if not documents:
            raise InputError("is empty")
        return documents[0]

    def _value(self, event: Any, depth: int, naming: bool | None) -> Any:
        kind = type(event)
        if kind is AliasEvent:
            return self._alias(event, depth)
        self._written += 1
        if (tag := event.tag) and not tag.endswith((":str", ":int", ":float")):
            raise _refusal(event, f"the tag '{tag}' has no meaning in a scenario")
        if event.anchor is not None:
            return self._anchored(event, depth, naming)
        if kind is ScalarEvent:
            if tag.endswith(":str") if tag else event.style:
                return sys.intern(event.value)  # Keys and file names recur for every agent.
            value = self._scalars[event.value]
            return event.value if naming and isinstance(value, bool | float) else value
        if depth >= self._deepest:
            self._reach(event, depth + 1)
        if kind is MappingStartEvent:
            return self._mapping(depth + 1, naming)
        items = []
        while type(event := self._next()) is not SequenceEndEvent:
            items.append(self._value(event, depth + 1, naming))
        return items

    def _mapping(self, depth: int, naming: bool | None) -> dict[Hashable, Any]:
        fields: dict[Hashable, Any] = {}
        while type(event := self._next()) is not MappingEndEvent:
            key = self._value(event, depth, True)
            if type(key) in _COLLECTIONS:
                raise _refusal(event, "a key should be a word, not a list or a mapping")
            if key in fields:
                raise _refusal(event, f"the key '{key}' is given twice")
            fields[key] = self._value(
                self._next(), depth, _names(key) if naming is False else naming
            )
        if "<<" not in fields:
            return fields
        bases = fields.pop("<<")
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise _refusal(event, "only a mapping can be merged with <<")
            fields = base | fields
        return fields

    def _anchored(self, event: Any, depth: int, naming: bool | None) -> Any:
        anchor, event.anchor = event.anchor, None
        before, deepest = self._written + self._aliased, self._deepest
        self._deepest = depth
        value = self._value(event, depth, naming)
        size = self._written + self._aliased - before
        self._anchors[anchor] = value, size, self._deepest - depth
        self._deepest = max(deepest, self._deepest)
        return value

    def _alias(self, event: Any, depth: int) -> Any:
        if event.anchor not in self._anchors:
            raise _refusal(event, f"*{event.anchor} has no finished &{event.anchor} above it")
        value, size, height = self._anchors[event.anchor]
        self._reach(event, depth + height)
        self._aliased += size
        if self._aliased > MAX_ALIASED:
            raise _refusal(event, f"aliases expand to more than {MAX_ALIASED:,} values, the limit")
        return value

    def _reach(self, event: Any, depth: int) -> None:
        if depth > self._deepest:
            self._deepest = depth
            if depth > MAX_DEPTH:
                raise _refusal(event, f"nested more than {MAX_DEPTH} deep, the limit")


@lru_cache(maxsize=1024)
def _names(key: Hashable) -> bool | None:
    """Whether a key's value is a name. None for a strategy's options, which are not ours to say."""
    word = folded(str(key))
    return None if word == "options" else word in _NAMING


def _refusal(event: Any, problem: str) -> InputError:
    return InputError(f"line {event.start_mark.line + 1}: {problem}")
