"""The package's top level is what a user meets, and imports between its rooms point one way."""

import ast
import graphlib
import re
import sys
import tomllib
from importlib.util import resolve_name
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "jaxip"
PUBLIC_MODULES = {"__init__", "plot", "problem", "solution", "status"}
# Each may import from its own line and those below it.
FLOORS = [
    {"__init__"},
    {"plot", "parts"},
    {"frontends"},
    {"api"},
    {"runtime"},
    {"backends"},
    {"compiler"},
    {"engine"},
    {"methods"},
    {"model"},
    {"problem", "solution", "status", "report"},
    {"linalg"},
    {"jaxutil"},
]
DEPTH = {room: depth for depth, rooms in enumerate(FLOORS) for room in rooms}
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def room(module):
    return module.split(".")[1]


def named_imports(module):
    """Each import as a dotted name, those inside functions too."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            yield from (f"{source}.{alias.name}" for alias in node.names)


def home(name):
    """The module of the package that a dotted name is in."""
    for module in (name, f"{name}.__init__"):
        if module in MODULES:
            return module
    return home(name.rpartition(".")[0])


IMPORTS = {
    module: {home(name) for name in named_imports(module) if name.split(".")[0] == "jaxip"}
    for module in MODULES
}


def test_only_the_modules_that_a_user_meets_lie_outside_a_folder():
    assert {path.stem for path in PACKAGE.glob("*.py")} == PUBLIC_MODULES


def test_every_room_has_a_floor():
    assert set(map(room, MODULES)) == set(DEPTH)


def test_imports_point_down():
    upward = [
        f"{module} imports {imported}"
        for module in MODULES
        for imported in IMPORTS[module]
        if DEPTH[room(imported)] < DEPTH[room(module)]
    ]
    assert upward == []


def test_no_modules_import_each_other_in_a_circle():
    others = {module: imported - {module} for module, imported in IMPORTS.items()}
    assert set(graphlib.TopologicalSorter(others).static_order()) == set(MODULES)


def test_nothing_imports_the_private_part_of_jax():
    names = {name for module in MODULES for name in named_imports(module)}
    assert [name for name in names if name.startswith("jax._src")] == []


def test_every_library_that_it_imports_is_declared():
    """What JAX brings along changes between its releases."""
    project = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["plot"]
    declared = {re.match(r"\w+", requirement)[0] for requirement in wanted}
    imported = {name.split(".")[0] for module in MODULES for name in named_imports(module)}
    assert imported - sys.stdlib_module_names - {"jaxip"} - declared == set()


def test_the_architecture_page_names_every_folder():
    text = (PACKAGE.parent / "docs/architecture.md").read_text()
    assert [name for name in set(DEPTH) - PUBLIC_MODULES if f"`{name}/`" not in text] == []
