"""Importing the modules that lie beside a scenario.

Each folder becomes a package of its own, so two scenarios can both have a `mine.py`, and neither
hides an installed module from the rest of the program. The package's name spells out the folder,
so that another process can unpickle its classes. An edit to a file starts a new package.
"""

import ast
import builtins
import os
import sys
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import find_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from gridbazaar.common.errors import InputError

PREFIX = "gridbazaar.common.plugins.at_"
_DEPTH = len(PREFIX.split("."))

_edits: Counter[Path] = Counter()
_read: dict[str, dict[Path, bytes | None]] = defaultdict(dict)
"""By package, the text of each file as it was imported."""


def import_from(folder: Path | None, name: str) -> ModuleType:
    """The module in `folder` as its file now reads, or else the installed one."""
    local = folder is not None and _lies_in(folder, name)
    full = f"{_current_package(folder)}.{name}" if folder and local else name
    try:
        return import_module(full)
    except ModuleNotFoundError as error:
        if not f"{full}.".startswith(f"{error.name}."):
            raise
        beside = f"there is no {name.replace('.', '/')}.py in {folder}, and " if folder else ""
        raise InputError(f"{beside}no module '{name}' is installed") from None


def written_name(module: str) -> str:
    """A module's name as its author knows it."""
    return module.split(".", _DEPTH)[-1] if module.startswith(PREFIX) else module


def source_files(folder: Path, reference: str) -> list[Path]:
    """The files in `folder` that `module:Class` needs, found without running them."""
    module = reference.partition(":")[0].strip().removesuffix(".py").replace("/", ".")
    found: set[Path] = set()
    waiting = [module]
    while waiting:
        stem = folder
        for step in filter(None, waiting.pop().split(".")):
            stem /= step
            if (file := _file_of(stem)) and file not in found:
                found.add(file)
                waiting += _imports(file, file.relative_to(folder).parts[:-1])
    return sorted(found)


def _imports(file: Path, package: Sequence[str]) -> Iterator[str]:
    try:
        tree = ast.parse(_text(file) or b"")
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) + 1 - node.level] if node.level else ()
            yield from (".".join([*start, node.module or "", alias.name]) for alias in node.names)


def _current_package(folder: Path) -> str:
    stem = f"{PREFIX}{os.fsencode(folder.absolute()).hex()}_"
    read = _read[f"{stem}{_edits[folder]}"]
    if any(_text(file) != text for file, text in list(read.items())):
        _edits[folder] += 1
    return f"{stem}{_edits[folder]}"


def _text(file: Path) -> bytes | None:
    try:
        return file.read_bytes()
    except OSError:
        return None


def _file_of(stem: Path) -> Path | None:
    return next(filter(os.path.isfile, (stem / "__init__.py", Path(f"{stem}.py"))), None)


def _lies_in(folder: Path, name: str) -> bool:
    """As in Python, a folder without an __init__.py gives way to an installed module."""
    top = name.partition(".")[0]
    if _file_of(folder / top):
        return True
    return (folder / top).is_dir() and top not in sys.modules and find_spec(top) is None


def _place(module: str) -> tuple[str, Path]:
    """The package that one of our modules belongs to, and the folder that it stands for."""
    package = ".".join(module.split(".")[:_DEPTH])
    spelt = package.removeprefix(PREFIX).partition("_")[0]
    return package, Path(os.fsdecode(bytes.fromhex(spelt)))


def _import_beside(
    importer: str,
    name: str,
    globals: Any = None,
    locals: Any = None,
    fromlist: Sequence[str] | None = (),
    level: int = 0,
) -> ModuleType:
    """A plug-in's `import` statement, which also finds the files beside it."""
    package, folder = _place(importer)
    top = name.partition(".")[0]
    if level or top in sys.stdlib_module_names or not _lies_in(folder, name):
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(f"{package}.{name}", globals, locals, fromlist)
    return module if fromlist else sys.modules[f"{package}.{top}"]


class _Loader(SourceFileLoader):
    """Compiles the source every time: cached bytecode misses an edit within the same second."""

    def exec_module(self, module: ModuleType) -> None:
        text = _read[_place(self.name)[0]][Path(self.path)] = self.get_data(self.path)
        importing = {"__import__": partial(_import_beside, self.name)}
        vars(module)["__builtins__"] = vars(builtins) | importing
        exec(compile(text, self.path, "exec", dont_inherit=True), vars(module))


class _Finder:
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        if not name.startswith(PREFIX):
            return None
        steps = name.split(".")[_DEPTH:]
        stem = _place(name)[1].joinpath(*steps)
        if steps and (file := _file_of(stem)):
            return spec_from_file_location(name, file, loader=_Loader(name, str(file)))
        return ModuleSpec(name, None, is_package=True) if stem.is_dir() else None


sys.meta_path.insert(0, _Finder())
