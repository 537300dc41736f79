"""Changing any field of a scenario by its path, such as `agents.shop.devices.pv.power.scale`.

In a list, a step is an entry's name (a device's kind, if it has none), a pattern with * and ?, or
a place counted from 0.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from gridbazaar.common.errors import InputError, located, suggestion
from gridbazaar.common.fields import folded
from gridbazaar.common.members import picked
from gridbazaar.devices.base import Device


class _AbsentError(InputError):
    """A list has no entry by that name."""


def changed(source: Mapping[str, Any], changes: Mapping[str, object]) -> dict[str, Any]:
    """A copy of a scenario as it was written. Parts that YAML aliases share are set apart."""
    result = dict(source)
    for path, value in changes.items():
        with located(f"cannot set '{path}'"):
            if not all(steps := str(path).split(".")):
                raise InputError("a path is names with dots between them")
            result = _set(result, steps, value)
    return result


def _set(part: Any, steps: Sequence[str], value: object) -> Any:
    if not steps:
        return value
    if isinstance(part, list | tuple):
        return _set_in_list(list(part), steps, value)
    if isinstance(part, Device):
        fields = {name: getattr(part, name) for name in part.model_fields_set}
        return type(part).model_construct(**_set(fields, steps, value))
    if part is not None and not isinstance(part, Mapping):
        raise InputError(f"'{steps[0]}' is not a field of the value {part!r:.40}")
    fields = dict(part or {})
    key = next((key for key in fields if folded(str(key)) == folded(steps[0])), steps[0])
    return {**fields, key: _set(fields.get(key), steps[1:], value)}


def _set_in_list(entries: list[Any], steps: Sequence[str], value: object) -> list[Any]:
    """A pattern passes over the entries that lack the rest of the path, unless they all do."""
    matches, misses = _matches(entries, steps), []
    for place, used in matches:
        try:
            entries[place] = _set(entries[place], steps[used:], value)
        except _AbsentError as miss:
            misses.append(miss)
    if len(misses) == len(matches):
        raise misses[0]
    return entries


def _matches(entries: list[Any], steps: Sequence[str]) -> list[tuple[int, int]]:
    """The places that the path picks, each with the number of steps that it takes to name it."""
    labels = [_label(entry) for entry in entries]
    if found := list(_named(labels, steps)):
        return found
    if steps[0].isdecimal() and int(steps[0]) < len(entries):
        return [(int(steps[0]), 1)]
    if not any(labels):
        raise InputError(f"'{steps[0]}' should be a place in a list of {len(entries)}, from 0")
    raise _AbsentError(
        f"nothing is called '{steps[0]}'; {suggestion(steps[0], filter(None, labels))}"
    )


def _named(labels: list[str], steps: Sequence[str]) -> Iterator[tuple[int, int]]:
    matched = set(picked(steps[0], labels))
    for place, label in enumerate(labels):
        # A name may have dots of its own.
        if label and ".".join(steps[: (used := label.count(".") + 1)]) == label:
            yield place, used
        elif label in matched:
            yield place, 1


def _label(entry: object) -> str:
    if isinstance(entry, Device):
        return entry.name or _class_label(entry)
    if not isinstance(entry, Mapping):
        return ""
    fields = {folded(str(key)): value for key, value in entry.items()}
    return str(fields.get("name") or str(fields.get("kind", "")).rpartition(":")[2])


def _class_label(device: Device) -> str:
    return type(device).__name__ if device.kind == Device.kind else device.kind
