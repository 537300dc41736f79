"""cvxpy, imported on first use: it takes a second to load, and built-in homes never call it."""

from importlib import import_module
from typing import Any


class _LazyModule:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


cp: Any = _LazyModule("cvxpy")
