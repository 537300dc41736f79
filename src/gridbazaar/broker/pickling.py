"""Sending agents to other processes, with whatever classes their owners have defined."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import PathFinder
from types import ModuleType

import cloudpickle

from gridbazaar.broker.logs import listing
from gridbazaar.errors import InputError
from gridbazaar.plugins import describe_failure
from gridbazaar.scenario.schema import AgentSpec


def pickled_shares(specs: Sequence[AgentSpec], count: int) -> list[bytes]:
    """The agents dealt out in turn among `count` processes."""
    with _unimportable_code_by_value(specs):
        return [_pickled(specs[first::count]) for first in range(count)]


def _pickled(specs: Sequence[AgentSpec]) -> bytes:
    try:
        return bytes(cloudpickle.dumps(specs))
    except Exception as error:
        names = listing([spec.name for spec in specs if spec.strategy] or [specs[0].name])
        raise InputError(
            f"agent {names} cannot be sent to another process: {describe_failure(error)}"
        ) from error


@contextmanager
def _unimportable_code_by_value(specs: Sequence[AgentSpec]) -> Iterator[None]:
    """A class from a module that a new process could not import, such as a test, travels whole."""
    used = {type(device) for spec in specs for device in spec.devices}
    used |= {s if isinstance(s := spec.strategy, type) else type(s) for spec in specs}
    names = {base.__module__ for kind in used for base in kind.__mro__}
    names -= {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    modules = [module for name in names if (module := sys.modules.get(name)) and _is_stray(module)]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _is_stray(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    if package == "gridbazaar" or package in sys.stdlib_module_names:
        return False
    found = PathFinder.find_spec(package)
    loaded = getattr(sys.modules.get(package), "__file__", None)
    return found is None or found.origin is None or found.origin != loaded
