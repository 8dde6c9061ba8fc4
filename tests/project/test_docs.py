"""The manual's code runs, its formulas render on GitHub, and its reference is complete."""

import inspect
import re
import runpy
import textwrap
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from statistics_helpers import assert_mean

import jaxlevy as jl

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = ("losses", "analysis", "finance", "plot")
PUBLIC = {name: getattr(jl, name) for name in jl.__all__ if name not in MODULES} | {
    f"{module}.{name}": getattr(getattr(jl, module), name)
    for module in MODULES
    for name in getattr(jl, module).__all__
}


def code_of(text):
    blocks = re.findall(r"^( *)```python\n(.*?)^\1```", text, re.S | re.M)
    return [textwrap.dedent(block) for _, block in blocks]


def run(text, name):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(code_of(text), 1):
        exec(compile(block, f"{name}, block {number}", "exec"), namespace)
    return namespace


def as_case(page):
    marks = () if page.parent == ROOT else pytest.mark.optimised
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [as_case(p) for p in PAGES if code_of(p.read_text("utf-8"))])
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run(page.read_text("utf-8"), page.name)


@pytest.mark.optimised
def test_the_tamed_solver_has_the_stationary_tails():
    """Under Cauchy noise, the density is `1 / (π (1 - x² + x⁴))` (Chechkin and others, 2002)."""
    page = run((ROOT / "docs" / "extending.md").read_text("utf-8"), "extending.md")
    options = {"solver": page["Tamed"](), "steps": 1000, "paths": 2**17, "key": jax.random.key(1)}
    sizes, levels = abs(jl.simulate(page["well"], 0.0, 4.0, **options).final), np.array([1, 2, 5])
    tails = np.array([quad(lambda x: 2 / np.pi / (1 - x**2 + x**4), a, np.inf)[0] for a in levels])
    assert_mean(sizes[:, None] > levels, tails, slack=0.02 * tails)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in PUBLIC if code_of(PUBLIC[name].__doc__)])
def test_example_runs(name):
    run(PUBLIC[name].__doc__, name)


@pytest.mark.slow
def test_the_first_picture_can_be_drawn_again(tmp_path):
    runpy.run_path(str(ROOT / "examples" / "scheme.py"))["main"](tmp_path / "scheme.png")
    assert (tmp_path / "scheme.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_markdown_leaves_formulas_alone(page):
    """GitHub reads a formula as Markdown first: escapes, emphasis, tags and table cells."""
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.S)
    assert prose.count("$") % 2 == 0
    for formula in re.findall(r"\$\$?([^$]+)\$", prose.replace("$$", "$")):
        assert not re.search(r"\\[^a-zA-Z ]|\*|[})\]|]_|<[a-zA-Z]|\n", formula.strip()), formula


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"^::: jaxlevy\.([\w.]+)", text, re.M)) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_arguments_and_result_are_described(name):
    public = PUBLIC[name]
    described = set(re.findall(r"^    \*?(\w+): ", inspect.cleandoc(public.__doc__), re.M))
    has_init = inspect.isclass(public) and not issubclass(public, tuple)
    arguments = inspect.signature(public.__init__ if has_init else public).parameters
    assert {a for a in arguments if not a.startswith("_")} - {"self"} <= described
    assert inspect.isclass(public) or "Returns:" in public.__doc__
