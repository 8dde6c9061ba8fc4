"""Imports run one way, and the tests and the changelog follow the package."""

import ast
import re
from pathlib import Path

import jaxlevy as jl

ROOT = Path(__file__).parents[2]
LAYERS = [
    "_core",
    "_backend",
    "measures",
    "process",
    "fourier",
    "grid",
    "noise",
    "terms",
    "solvers",
    "integrate",
    "estimation",
    "calibration",
    "analysis",
    "finance",
    "plot",
]


def test_imports_run_one_way_and_use_public_apis():
    for file in (ROOT / "jaxlevy").rglob("*.py"):
        parts, source = (
            file.relative_to(ROOT / "jaxlevy").with_suffix("").parts,
            file.read_text("utf-8"),
        )
        assert not re.search(r"jax\._src|equinox\.internal|eqx\.internal", source), file
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and parts[0] in LAYERS:
                layer = (node.module or node.names[0].name).split(".")[0]
                assert LAYERS.index(layer) <= LAYERS.index(parts[0]), f"{file} imports {layer}"


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def private_names(source):
    """Those that the source defines, and those that it reads from objects or imports."""
    defined, read = {"_replace", "_fields", "_asdict"}, set()  # A NamedTuple's are public.
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ClassDef):
            members = (getattr(line, "target", line) for line in node.body)
            defined |= {getattr(member, "name", getattr(member, "id", "")) for member in members}
        elif isinstance(node, ast.Attribute) and is_private(node.attr):
            (defined if isinstance(node.ctx, ast.Store) else read).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            read |= {f"import {alias.name}" for alias in node.names if is_private(alias.name)}
    return defined, read


def test_no_package_reads_the_private_names_of_another():
    defined, read = private_names("from ..a import _b\nclass C:\n  def _d(self): self._d(e._f)")
    assert read - defined == {"import _b", "_f"}
    for layer in LAYERS:
        path = ROOT / "jaxlevy" / layer
        files = path.rglob("*.py") if path.is_dir() else [path.with_suffix(".py")]
        defined, read = private_names("\n".join(file.read_text("utf-8") for file in files))
        assert read <= defined, layer


def test_the_tests_have_a_folder_for_each_package():
    packages = {init.parent.name.lstrip("_") for init in (ROOT / "jaxlevy").glob("*/__init__.py")}
    assert packages <= {test.parent.name for test in (ROOT / "tests").glob("*/test_*.py")}


def test_the_changelog_starts_with_this_version():
    versions = re.findall(r"^## (\d.+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.M)
    assert versions[0] == jl.__version__
