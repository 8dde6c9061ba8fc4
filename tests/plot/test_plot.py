import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jaxlevy as jl
from jaxlevy import plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def solution(xs, ok=None):
    xs = np.asarray(xs, float)
    ok = np.ones(len(xs), bool) if ok is None else np.asarray(ok)
    return jl.Solution(xs[..., -1], np.arange(xs.shape[ok.ndim], dtype=float), xs, {}, ok)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_component_of_a_pytree():
    xs = {"a": np.zeros((1, 3, 2)), "b": np.array([[1.0, 2.0, 3.0]])}
    paths = jl.Solution(None, np.arange(3.0), xs, {}, np.ones(1, bool))
    drawn = plot.paths(paths, component=2).lines[0].get_ydata()
    assert_array_equal(drawn, [1, 2, 3])


def test_paths_break_at_jumps():
    path = [0, 0.1, 0, 0.1, 5, 5.1, 5]
    _, ax = plt.subplots()
    ax.set_xlabel("days")
    assert plot.paths(solution([path] * 3), count=1, ax=ax) is ax
    line, jump = ax.lines
    assert_array_equal(line.get_ydata(), [0, 0.1, 0, 0.1, np.nan, 5, 5.1, 5])
    assert_array_equal(jump.get_xydata(), [[3, 0.1], [4, 5]])
    assert ax.get_xlabel() == "days"
    assert len(plot.paths(solution(path, ok=True), threshold=10).lines) == 1


def test_fan_of_one_component():
    ranks = np.linspace(0, 1, 101)
    xs = np.stack([np.zeros((101, 2)), np.outer(ranks, [1, 10])], axis=-1)
    ax = plot.fan(solution(xs), levels=[0.8], component=1)
    assert_allclose(ax.lines[0].get_ydata(), [0.5, 5])
    assert_allclose(np.unique(ax.collections[0].get_paths()[0].vertices[:, 1]), [0.1, 0.9, 1, 9])
    assert legend(ax) == ["median", "80%"]


def test_measure_draws_the_density_the_atoms_and_the_cutoff():
    ax = plot.measure(jl.Merton(3, -0.1, 0.15) + jl.Atoms([0.3], [2.0]), 0.05)
    zs, heights = ax.lines[0].get_data()
    assert_allclose(heights[zs != 0], 3 * scipy.stats.norm.pdf(zs[zs != 0], -0.1, 0.15), rtol=1e-3)
    assert 0.5 < zs.max() < 1.5
    assert_allclose(ax.lines[1].get_xydata(), [[0.3, 2]], rtol=1e-6)
    assert_allclose([ax.patches[0].get_x(), ax.patches[0].get_width()], [-0.05, 0.1])


def test_measure_follows_a_one_sided_power_law():
    zs, heights = plot.measure(jl.Stable(1.5, 0, 2), limit=100).lines[0].get_data()
    assert_allclose(heights[zs > 0], 2 * zs[zs > 0] ** -2.5, rtol=1e-4)
    assert np.isnan(heights[zs <= 0]).all()


def test_convergence_fits_slopes():
    steps = 2.0 ** np.arange(3, 8)
    ax = plot.convergence(steps, 3 / steps, stderr=0.1 / steps, label="Gaussian")
    plot.convergence(list(steps), steps**-0.5, ax=ax)
    assert legend(ax) == ["Gaussian: slope -1.00", "slope -0.50"]
    assert_allclose(ax.lines[-1].get_ydata(), steps[[0, -1]] ** -0.5)


def test_losses_use_a_log_scale_only_when_all_are_positive():
    values = np.linspace(100, 1, 200)
    ax = plot.losses(jl.Fit(None, values))
    assert_allclose([line.get_ydata() for line in ax.lines], [values, values])
    assert (ax.get_yscale(), plot.losses(values - 2).get_yscale()) == ("log", "linear")


def test_smiles_group_and_sort_the_quotes():
    ax = plot.smiles([110, 90, 100], [1, 1, 0.5], [0.2, 0.3, 0.4], [0.21, 0.31, 0.41])
    assert legend(ax) == ["0.5", "1"]
    assert_array_equal(ax.lines[2].get_xydata(), [[90, 0.3], [110, 0.2]])
    assert_array_equal(ax.lines[3].get_xydata(), [[90, 0.31], [110, 0.21]])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.paths(solution([[1]])), "save_at"),
        (lambda: plot.paths(solution(np.ones((2, 3, 2)))), "component must pick"),
        (lambda: plot.fan(solution(np.eye(2)), levels=[90]), "levels must be shares"),
        (lambda: plot.fan(solution(np.eye(2), ok=[True, False])), "1 paths are not ok"),
        (lambda: plot.measure(jl.Merton(1, 0, 1), -1), "cutoff must be positive"),
        (lambda: plot.convergence([1, 2], [1, 0]), r"errors\[1\] must be positive"),
        (lambda: plot.convergence([1], [1]), "two different sizes"),
        (lambda: plot.smiles([1, 2], 1, [0.2]), "quoted has 1 entries and strikes has 2"),
        (lambda: plot.smiles([1, 2], 1, [0.2, np.nan]), r"quoted\[1\] must be finite"),
    ],
)
def test_bad_input(draw, message):
    with pytest.raises(ValueError, match=message):
        draw()


def test_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        plot.losses([1, 2])
