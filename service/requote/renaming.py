"""Loads our packages as `requote.engine` and so on, since a user's project may have an `engine` of its own.

No file runs twice. One that is loaded under either name is the same module under the other, so the classes of
`from engine import Pricer` and of `requote.Pricer` are the same, whichever comes first.
"""

import builtins
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

ROOT = next(folder for folder in Path(__file__).parents if (folder / "service" / "client.py").exists())
"""What holds the three packages: the folder that they are installed in, or the checkout."""
_PACKAGES = ("engine", "worker", "service")
_PREFIX = "requote."


class Finder:
    """Finds our modules under their new names, and under their plain ones if they are loaded already."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        plain = name.removeprefix(_PREFIX)
        package, _, inner = plain.partition(".")
        if package not in _PACKAGES or name == package:
            return None
        spec = PathFinder.find_spec(name, path if inner else [str(ROOT)])
        if not (spec and spec.origin):
            return None
        twin = sys.modules.get(_other_name(name))
        if inner and twin and twin.__file__ and Path(twin.__file__).resolve() == Path(spec.origin).resolve():
            spec.loader = _Alias(name, spec.origin)
        elif name != plain:
            spec.loader = _Renaming(name, spec.origin)
        else:
            return None
        return spec


def _other_name(name: str) -> str:
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else _PREFIX + name


class _Alias(SourceFileLoader):
    """Stands the module that is loaded already in the place of a new one."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = sys.modules[_other_name(self.name)]


class _Renaming(SourceFileLoader):
    """The module's own `import` statements go through `_import`. No other module's do."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": _import}
        super().exec_module(module)


def _import(name: str, globals: Any = None, locals: Any = None, fromlist: Sequence[str] = (), level: int = 0) -> Any:
    package = name.partition(".")[0]
    if level or package not in _PACKAGES:
        return builtins.__import__(name, globals, locals, fromlist, level)
    module = builtins.__import__(_PREFIX + name, globals, locals, fromlist)
    return module if fromlist else sys.modules[_PREFIX + package]
