"""Imports run one way, and the public namespace is the documented one."""

import ast
import re
from pathlib import Path

import jaxlevy as jl

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_core",
    "measures",
    "process",
    "fourier",
    "grid",
    "sources",
    "schemes",
    "solver",
    "engine",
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


def test_every_public_name_is_in_the_reference():
    documented = re.findall(r"^::: jaxlevy\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)
    assert sorted(documented) == sorted(jl.__all__)
