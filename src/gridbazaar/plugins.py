"""Finding the classes that a scenario names as `module:Class`."""

import importlib
import sys
from pathlib import Path
from typing import TypeVar

from gridbazaar.errors import InputError

Base = TypeVar("Base")


def load_class(reference: str, base: type[Base], folder: Path | None) -> type[Base]:
    """Import `module:Class`, from `folder` or from an installed package."""
    module_name, _, class_name = reference.partition(":")
    if folder is not None and str(folder) not in sys.path:
        sys.path.append(str(folder))
    try:
        found = getattr(importlib.import_module(module_name), class_name)
    except Exception as error:
        raise InputError(f"cannot load '{reference}': {describe_failure(error)}") from error
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"'{reference}' is not a subclass of gridbazaar.{base.__name__}")
    return found


def describe_failure(error: BaseException) -> str:
    """An exception from users' code, in one line."""
    return f"{type(error).__name__}: {error}"
