"""Derivatives of jump processes against master equations, closed forms and Fourier prices."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from affine_truth import differences
from scipy import stats
from statistics_helpers import assert_mean

import jaxlevy as jl

ROOT = Path(__file__).parents[2]
CASES = runpy.run_path(str(ROOT / "benchmarks" / "gradient_models.py"))["CASES"]
IN_FLOAT64 = ("extinction", "gene with bursts", "inhibited Hawkes", "Merton digital")
# The parameters in which the default gradient is right. In the others together, it raises.
PATHWISE = {
    "Hawkes": ["base", "excitation"],
    "regimes": ["volatility"],
    "Merton digital": ["rate", "mean"],
    "CGMY digital": ["C", "G", "Y"],
    "Bates call": ["spot", "variance", "rate", "mean"],
}
REFUSED = {
    title: others
    for title, case in CASES.items()
    if (others := [name for name in case.parameters if name not in PATHWISE.get(title, [])])
}


def assert_unbiased(case, names, gradient, paths):
    """No allowance is made for time steps, whose bias is below the standard errors."""
    truth = case.truth()
    for name, (mean, stderr) in case.derivatives(names, gradient, paths).items():
        assert stderr <= 0.015 * abs(truth[name]), name
        assert abs(mean - truth[name]) <= 4.5 * stderr, (name, mean, truth[name], stderr)


@pytest.mark.optimised
@pytest.mark.parametrize("title", CASES)
def test_the_score_has_no_bias(title):
    case = CASES[title]
    with jax.enable_x64(title in IN_FLOAT64):
        assert_unbiased(case, list(case.parameters), "score", case.paths)


@pytest.mark.optimised
@pytest.mark.parametrize("title", PATHWISE)
def test_the_default_is_right(title):
    assert_unbiased(CASES[title], PATHWISE[title], "pathwise", 1_000_000)


@pytest.mark.slow
@pytest.mark.parametrize("title", REFUSED)
def test_the_default_raises_and_names_the_score(title):
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match='gradient="score"'):
        CASES[title].derivatives(REFUSED[title], "pathwise", 2**14)


@pytest.mark.optimised
def test_a_hard_digital_needs_no_smoothing_where_only_jumps_move():
    def paid(p):
        diffusion = jl.SDE(jl.Constant(1.0), jl.LevyProcess(volatility=0.2))
        sde = diffusion + jl.Jumps(jl.Merton(*p))
        options = {"paths": 3_000_000, "key": jax.random.key(0), "gradient": "score"}
        paths = jl.simulate(sde, 0.0, 1.0, steps=1, **options)
        return paths.weights * ((paths.final > -0.5) - 0.8)

    def exact(p):
        n = np.arange(40)
        above = stats.norm.sf(-0.5, n * p[1], np.sqrt(0.2**2 + n * p[2] ** 2))
        return stats.poisson.pmf(n, p[0]) @ above

    at = np.array([1.0, -0.2, 0.15])
    slopes, truth = np.asarray(jax.jacfwd(paid)(at)), differences(exact, at)
    assert_mean(slopes, truth)
    assert (stats.sem(slopes) <= 0.015 * abs(truth)).all()


@pytest.mark.slow
def test_the_benchmark_prints_its_table(monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    main = runpy.run_path(str(ROOT / "benchmarks" / "gradients.py"))["main"]
    main(["--only", "chain", "--shrink", "16", "--time", "--rounds", "1"])
    cells = capsys.readouterr().out.splitlines()[-2].strip("| ").split(" | ")
    assert cells[:3] == ["two-state chain", "up", "0.225"] and cells[4] == "raises"
    assert 1.5 < float(cells[3]) < 2.5 and len(cells) == 6
