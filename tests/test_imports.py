"""No modules import each other in a circle, even inside a function or for the type checker alone.

Import-linter's `acyclic_siblings` would miss a circle through a package's own `__init__.py`.
"""

import ast
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def sources():
    for folder in ("engine", "worker", "service"):
        for path in (ROOT / folder).rglob("*.py"):
            name = ".".join(("requote", *path.relative_to(ROOT).with_suffix("").parts))
            yield name.removesuffix(".__init__").replace("requote.service.requote", "requote"), path.read_text()


def imported(source, modules):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = (f"{node.module}.{each.name}" for each in node.names)
            yield from (name if name in modules else node.module for name in names)


def circle(modules):
    try:
        TopologicalSorter({name: set(imported(source, modules)) for name, source in modules.items()}).prepare()
    except CycleError as error:
        return error.args[1]


def test_package_has_no_circle_of_imports():
    modules = dict(sources())
    assert "requote.worker.turns" in modules
    assert circle(modules) is None


@pytest.mark.parametrize(
    "source", ["from a import name", "def later():\n    import a", "if TYPE_CHECKING:\n    from a import Name"]
)
def test_circle_is_found_however_it_is_closed(source):
    assert set(circle({"a": "from a import b", "a.b": source})) == {"a", "a.b"}
    assert circle({"a": "", "a.b": source}) is None
