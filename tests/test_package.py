"""What importing the package loads, and which way its imports point."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import adprox_xp

PACKAGE = Path(adprox_xp.__file__).parent

# From the bottom up. A module may import from its own layer and from those before it.
LAYERS = [
    {"_backend"},
    {"_checks", "_progress", "_result", "_trees"},
    {"_space", "_term", "rules"},
    {"_maps"},
    {"prox", "operators"},
    {"losses"},
    {"_problem"},
    {"_methods"},
    {"_messages", "_snapshot"},
    {"_checkpoint", "_start"},
    {"_driver"},
    {"_compiled"},
    {"_api"},
    {"_scipy", "estimators", "plot", "problems", "testing", "theory"},
    {"__init__"},
    {"_cli", "__main__"},
]
HEIGHT = {name: height for height, layer in enumerate(LAYERS) for name in layer}


def imports():
    """(file, its top-level part, a full name that it imports), inside functions too."""
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(["adprox_xp", *parts[:-1]])
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, parts[0], alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from ((path, parts[0], f"{base}.{alias.name}") for alias in node.names)


def test_imports_point_one_way():
    inner = [entry for entry in imports() if entry[2].partition(".")[0] == "adprox_xp"]
    assert inner
    for path, part, name in inner:
        assert part in HEIGHT, f"give {part} a place in LAYERS"
        target = [*name.split("."), "__init__"][1]
        assert HEIGHT.get(target, HEIGHT["__init__"]) <= HEIGHT[part], f"{path} imports {name}"


def test_only_the_backend_layer_imports_other_array_libraries():
    libraries = {"cupy", "cupyx", "torch", "jax", "numba", "array_api_compat", "array_api_strict"}
    users = {part for _, part, name in imports() if name.partition(".")[0] in libraries}
    assert users == {"_backend"}


def test_import_loads_no_optional_dependency():
    script = (
        "import sys, numpy\n"
        "before = set(sys.modules)\n"
        "import adprox_xp\n"
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    command = [sys.executable, "-c", script]
    loaded = subprocess.check_output(command, cwd=PACKAGE.parent, text=True, timeout=120).split()
    assert set(loaded) - sys.stdlib_module_names - {"numpy"} == {"adprox_xp", "array_api_compat"}
