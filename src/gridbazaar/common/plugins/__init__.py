"""Finding the classes that a scenario names, and saying where users' code went wrong."""

import inspect
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, TypeVar

from gridbazaar.common.errors import GridbazaarError, InputError, located, suggestion
from gridbazaar.common.plugins.importing import PREFIX, import_from, written_name

Base = TypeVar("Base")

_ENTRY_POINTS = {
    "Strategy": "gridbazaar.strategies",
    "Device": "gridbazaar.devices",
    "Charge": "gridbazaar.charges",
    "Mechanism": "gridbazaar.mechanisms",
}


def load_class(
    reference: str,
    base: type[Base],
    folder: Path | None,
    built_in: Mapping[str, type[Base]] | None = None,
) -> type[Base]:
    """The class for a built-in name, an entry point's name or `module:Class`.

    A module in `folder` comes before an installed one.
    """
    if built_in and reference in built_in:
        return built_in[reference]
    if ":" not in reference:
        reference, folder = _entry_point(reference, base, built_in or {}), None
    with located(f"cannot load '{reference}'"):
        module_name, class_name = _split(reference)
        with as_input_error():
            module = import_from(folder, module_name)
        found: object = module
        for step in class_name.split("."):
            found = getattr(found, step, None)
        if found is None:
            offered = [name for name, value in vars(module).items() if _extends(value, base)]
            advice = f"; {suggestion(class_name, offered)}" if offered else ""
            raise InputError(f"{module.__file__} has no '{class_name}'{advice}")
        if not (isinstance(found, type) and issubclass(found, base)):
            raise InputError(f"{defined_at(found)} is not a subclass of gridbazaar.{base.__name__}")
    return found


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("gridbazaar.") and not kind.__module__.startswith(PREFIX)


def reference_to(plug_in: type) -> str:
    """The `module:Class` that loads this class again."""
    return f"{written_name(plug_in.__module__)}:{plug_in.__qualname__}"


def _split(reference: str) -> tuple[str, str]:
    module, _, name = (part.strip() for part in reference.partition(":"))
    module = module.removesuffix(".py").replace("/", ".")
    if not (all(module.split(".")) and all(step.isidentifier() for step in name.split("."))):
        raise InputError("write module:Class, for a module beside the scenario or installed")
    return module, name


def _extends(value: object, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base) and value is not base


def _entry_point(name: str, base: type, built_in: Mapping[str, type]) -> str:
    group, path = _ENTRY_POINTS[base.__name__], tuple(sys.path)
    if name not in _installed(group, path):
        _installed.cache_clear()
    installed = _installed(group, path)
    if name not in installed:
        what = "kind" if base.__name__ in ("Device", "Charge") else "name"
        raise InputError(f"unknown {what} '{name}'; {suggestion(name, [*built_in, *installed])}")
    return f"{installed[name].module}:{installed[name].attr}"


@lru_cache(maxsize=4)
def _installed(group: str, path: tuple[str, ...]) -> dict[str, EntryPoint]:
    """Kept for each import path, since looking is too slow to repeat for every agent."""
    return {entry.name: entry for entry in entry_points(group=group)}


@contextmanager
def as_input_error() -> Iterator[None]:
    """Whatever the code inside raises, `sys.exit` included, becomes an InputError."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(describe_failure(error)) from error


def describe_failure(error: BaseException) -> str:
    """An exception in one line, with the user's file and line where there is one."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{type(error).__name__}: {error.msg} ({error.filename}, line {error.lineno})"
    text = " ".join(str(error).split())
    if isinstance(error, SystemExit):
        text = f"it called sys.exit({text})"
    elif not isinstance(error, GridbazaarError):
        text = f"{type(error).__name__}: {text}".removesuffix(": ")
    return text + users_line(list(traceback.walk_tb(error.__traceback__)))


def users_line(stack: list[tuple[Any, int]]) -> str:
    """The innermost line that is the user's and not a library's, in brackets, if there is one."""
    foreign = [
        (package, frame, line)
        for frame, line in stack
        if (package := _package(frame)) != "gridbazaar" and package not in sys.stdlib_module_names
    ]
    for package, frame, line in reversed(foreign):
        # An installed plug-in is the first foreign package that we called.
        if package == foreign[0][0] or "-packages" not in str(frame.f_globals.get("__file__")):
            return f" ({frame.f_code.co_filename}, line {line})"
    return ""


def defined_at(code: Any) -> str:
    """A class or a function by name, with its file and line where they are known."""
    name = getattr(code, "__qualname__", None) or f"a {type(code).__name__}"
    try:
        if inspect.isroutine(code):
            body = inspect.unwrap(code).__code__
            return f"{name} ({body.co_filename}, line {body.co_firstlineno})"
        return f"{name} ({inspect.getfile(code)}, line {inspect.getsourcelines(code)[1]})"
    except (AttributeError, OSError, TypeError):
        return name


def _package(frame: Any) -> str:
    module = str(frame.f_globals.get("__name__"))
    return PREFIX if module.startswith(PREFIX) else module.partition(".")[0]
