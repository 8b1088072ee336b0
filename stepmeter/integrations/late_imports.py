"""Runs a function once a module is loaded, so that a library can be patched without being imported for it."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@dataclass(eq=False)
class ImportWatcher:
    """While it watches, it is the first of Python's finders. It finds nothing that the others would not."""

    callbacks: dict[str, Callable[[ModuleType], None]] = field(default_factory=dict)
    """By the module's name. One may be called more than once."""

    def start(self) -> None:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        for name, callback in self.callbacks.items():
            if sys.modules.get(name):
                callback(import_module(name))  # This waits for a thread that is still loading it.

    def stop(self) -> None:
        if self in sys.meta_path:
            sys.meta_path.remove(self)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self.callbacks:
            return None
        later = sys.meta_path[sys.meta_path.index(self) + 1 :]
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in later)), None)
        if spec and spec.loader:
            loader: Any = _NotifyingLoader(spec, spec.loader, self.callbacks[name])
            spec.loader = loader
        return spec


@dataclass
class _NotifyingLoader:
    spec: ModuleSpec
    loader: Any
    callback: Callable[[ModuleType], None]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)

    def exec_module(self, module: ModuleType) -> None:
        module.__loader__ = self.spec.loader = self.loader
        self.loader.exec_module(module)
        self.callback(module)
