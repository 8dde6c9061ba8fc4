"""Multilevel estimates, against closed forms."""

import os
import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats

import jaxlevy as jl
from jaxlevy.estimation.adaptive import remaining_bias
from jaxlevy.estimation.estimate import from_samples
from jaxlevy.estimation.gaussian_map import GaussianMap


def linear(t, x):
    return x


def unit(t, x):
    return jnp.ones_like(x)


def final(path):
    return path.final


def square(path):
    return path.final**2


def wave(path):
    return jnp.cos(path.final) + jnp.sin(path.final)


def merton(drift=0.5):
    return jl.SDE(linear, jl.LevyProcess(jl.Merton(3.0, -0.1, 0.15), drift, 0.2))


def tempered(c_neg, c_pos, alpha=1.5):
    measure = jl.TemperedStable(c_neg, c_pos, 8.0, 8.0, alpha, alpha)
    return jl.SDE(linear, jl.LevyProcess(measure, drift=0.5))


def run(fn, sde, x0=1.0, t1=1.0, *, seed=0, **options):
    return jl.expectation(fn, sde, x0, t1, key=jax.random.key(seed), progress=False, **options)


def assert_levels_agree(levels):
    """A level's coarse paths and the fine paths of the level below have one mean."""
    coarse_mean, paths = levels.fine_mean - levels.mean, np.array(levels.paths)
    stderr = np.sqrt(levels.fine_variance[:-1] * (1 / paths[:-1] + 1 / paths[1:]))
    assert np.all(np.abs(coarse_mean[1:] - levels.fine_mean[:-1]) < 4.5 * stderr)


def assert_euler_levels(levels, euler_mean):
    """Each correction is the closed form, within its own small standard error."""
    expected = np.diff(euler_mean(np.array(levels.steps, float)), prepend=0)
    stderr = np.sqrt(levels.variance / np.array(levels.paths))
    assert np.all(np.abs(levels.mean - expected) < 4.5 * stderr), (levels, expected)


def test_from_samples_and_printing():
    samples = np.random.default_rng(0).normal(size=(50, 3))
    estimate = jax.jit(from_samples)(samples)
    np.testing.assert_allclose(estimate.value, samples.mean(0), atol=1e-6)
    np.testing.assert_allclose(estimate.stderr, scipy.stats.sem(samples), rtol=1e-5)
    assert jax.grad(lambda a: from_samples(a * jnp.ones(3)).stderr)(1.0) == 0
    assert repr(jl.Estimate(1.234567, 0.0012, 0.1)) == "Estimate(1.2346 ± 0.0012, bias about 0.1)"
    with pytest.raises(ValueError, match="at least 2 paths"):
        from_samples([1.0])


@pytest.mark.parametrize("ratio", [1 / 4, 1 / 2, 0.7])
def test_bias_is_the_rest_of_a_geometric_series(ratio):
    bias = remaining_bias(np.array([1.0, ratio]), np.zeros(2))
    assert bias == pytest.approx(sum(ratio**k for k in range(2, 200)))


@pytest.mark.parametrize(("size", "count", "volatility"), [(0.7, 1.5, 1.0), (-2e-6, 0.1, 0.0)])
def test_gaussian_map_is_the_exact_quantile_map(dtype, size, count, volatility):
    deviation = np.sqrt(volatility**2 + count * size**2)
    arguments = (jnp.asarray(v, dtype) for v in (deviation, [size], [count]))
    to_gaussian = eqx.filter_jit(GaussianMap)(*arguments)
    spread = np.hypot(volatility, float(to_gaussian.blur))
    totals, jumps = np.linspace(-3, 3, 101) * spread, np.arange(40)[:, None]
    normal = scipy.special.ndtr((totals - (jumps - count) * size) / spread)
    expected = (scipy.stats.poisson.pmf(jumps, count) * normal).sum(axis=0)
    mapped = jax.jit(lambda table, totals: table(totals, 0.0))(to_gaussian, totals.astype(dtype))
    tolerance = 2e-5 if dtype == np.float32 else 1e-7
    np.testing.assert_allclose(scipy.special.ndtr(np.float64(mapped)), expected, atol=tolerance)


def observed_rmse(sde, rmse, runs):
    estimates = [run(final, sde, rmse=rmse, seed=seed) for seed in range(runs)]
    for estimate in estimates:
        assert np.hypot(estimate.stderr, estimate.bias) <= rmse
        assert_levels_agree(estimate.levels)
    errors = np.array([estimate.value for estimate in estimates]) - np.exp(float(sde.driver.drift))
    return np.sqrt(np.mean(errors**2))


@pytest.mark.optimised
def test_repeated_runs_meet_the_rmse():
    assert observed_rmse(merton(1.0), rmse=0.02, runs=40) < 1.3 * 0.02


def test_levels_are_added_until_the_bias_is_small():
    estimate = run(final, merton(2.5), rmse=0.05)
    steps = estimate.plan.steps[-1]
    bias = np.exp(2.5) - (1 + 2.5 / steps) ** steps
    assert steps > 256 and bias < 0.05 / 2
    assert estimate.bias == pytest.approx(bias, rel=0.3)


@pytest.mark.optimised
@pytest.mark.parametrize(
    "measure",
    [jl.NIG(15.0, -5.0, 0.5), jl.CGMY(0.05, 5.0, 5.0, 1.5)],
    ids=["NIG", "CGMY"],
)
def test_repeated_runs_meet_the_rmse_with_infinite_activity(measure):
    sde = jl.SDE(linear, jl.LevyProcess(measure, drift=1.0))
    assert observed_rmse(sde, rmse=8e-3, runs=40) < 1.3 * 8e-3


def check_second_moment(alpha, share_neg):
    """A driver of variance 0.1, whose cutoff leaves Euler's second moment as it is."""
    total = 0.1 / (scipy.special.gamma(2 - alpha) * 8.0 ** (alpha - 2))
    estimate = run(square, tempered(share_neg * total, (1 - share_neg) * total, alpha), rmse=0.01)
    assert abs(estimate.value - np.exp(1.1)) < 4 * 0.01
    assert_euler_levels(estimate.levels, lambda n: ((1 + 0.5 / n) ** 2 + 0.1 / n) ** n)
    assert_levels_agree(estimate.levels)
    # At 1.5, a Gaussian drawn apart from the jumps that it replaces would leave about a tenth.
    assert estimate.levels.variance[2] < 0.01 * estimate.levels.fine_variance[0]


@pytest.mark.parametrize(("alpha", "share_neg"), [(1.5, 0.5), (1.5, 0), (0, 0.3), (1, 1), (1.9, 0)])
def test_levels_have_eulers_moments_and_are_tightly_coupled(alpha, share_neg):
    check_second_moment(alpha, share_neg)


@pytest.mark.optimised
def test_levels_in_float64(float64):
    check_second_moment(1.5, 0.2)


@pytest.mark.slow
def test_bias_sees_a_cutoff_that_the_levels_do_not(float64):
    # Euler's scheme is exact here. The first levels draw 8, 32 and 128 of the 500 jumps.
    size, rate = 0.075, 500.0
    sde = jl.SDE(unit, jl.LevyProcess(jl.Atoms([size], [rate])))

    def mean(drawn):
        hidden = (rate - drawn) * size**2 / 2
        return np.exp(drawn * (np.exp(1j * size) - 1 - 1j * size) - hidden).imag

    def fn(path):
        return jnp.sin(path.final)

    loose, tight = (run(fn, sde, 0.0, rmse=rmse) for rmse in (0.05, 0.02))
    assert loose.plan.steps[-1] == 256
    assert 1 < loose.bias / abs(mean(rate) - mean(128)) < 4
    assert tight.plan.steps[-1] >= 1024
    assert abs(tight.value - mean(rate)) < 4 * 0.02


def test_tracking_and_time_reach_fn():
    # The maximum of a Brownian motion with variance t dt; its bias falls only as sqrt(dt).
    sde = jl.SDE(lambda t, x: jnp.sqrt(t), jl.LevyProcess(volatility=1.0))
    options = dict(t0=1.0, track={"high": jl.Maximum()}, rmse=0.03)
    estimate = run(lambda path: path.tracked["high"] * path.ts[0], sde, 0.0, 2.0, **options)
    assert abs(estimate.value - 2 * np.sqrt(2 * 1.5 / np.pi)) < 3.5 * 0.03
    shortfall = 2 * 0.5826 * np.sqrt(1.5 / estimate.plan.steps[-1])
    assert shortfall / 4 < estimate.bias < 4 * shortfall


@pytest.mark.slow
def test_vector_state_and_driver():
    factors = jl.Independent(
        jl.LevyProcess(jl.NIG(10.0, 0.0, 1.0), 0.4),
        jl.LevyProcess(None, 0.2, 0.3),
        jl.LevyProcess(jl.NIG(20.0, 0.0, 1.0), -0.1),
    )
    loadings = np.array([[1.0, 0.5, 0.0], [0.5, 1.0, -1.0]])
    sde = jl.SDE(lambda t, x: jnp.diag(x), jl.CommonFactors(loadings, factors))
    estimate = run(lambda path: path.final.prod(), sde, [1.0, 1.0], rmse=0.01)
    a, b = loadings @ [0.4, 0.2, -0.1]
    covariance = loadings.prod(axis=0) @ [1 / 10, 0.09, 1 / 20]
    assert abs(estimate.value - np.exp(a + b + covariance)) < 3.5 * 0.01
    assert_euler_levels(
        estimate.levels, lambda n: ((1 + a / n) * (1 + b / n) + covariance / n) ** n
    )


@pytest.mark.optimised
def test_heavy_tails_need_a_bounded_fn():
    sde = jl.SDE(unit, jl.LevyProcess(jl.Stable.from_scipy(1.5, 0.8, 0.7)))
    exact = np.exp(-(0.7**1.5) * (1 - 0.8j * np.tan(0.75 * np.pi)))
    assert abs(run(wave, sde, 0.0, rmse=3e-3).value - exact.real - exact.imag) < 3.5 * 3e-3
    with pytest.raises(jl.AccuracyError, match="settle") as caught:
        run(final, sde, 0.0, rmse=0.1, budget=2e7)
    assert np.isfinite(caught.value.estimate.value)


@pytest.mark.optimised
def test_a_rare_event_is_not_a_heavy_tail():
    sde = jl.SDE(unit, jl.LevyProcess(volatility=1.0))
    estimate = run(lambda path: path.final > 3.5, sde, 0.0, rmse=5e-5)
    assert abs(estimate.value - scipy.special.ndtr(-3.5)) < 4.5 * 5e-5
    with pytest.raises(jl.AccuracyError, match="does not settle: after"):
        run(lambda path: 1 / jnp.abs(path.final) ** 0.75, sde, 0.0, rmse=0.5)
    assert run(final, sde, 2.0, 0.0, rmse=1e-3).value == 2.0


def square_and_gradient(sde, plan, key):
    def value(model):
        return jl.expectation(square, *model, 1.0, plan=plan, key=key).value

    return eqx.filter_value_and_grad(value)((sde, jnp.asarray(1.0)))


@pytest.mark.optimised
def test_gradient_in_sigma_and_x0():
    def mean(slope, x0, **options):
        sde = jl.SDE(jl.Affine(0.0, slope), merton().driver)
        return run(final, sde, x0, **options)

    estimate = mean(1.0, 1.0, rmse=3e-3)
    planned = jax.value_and_grad(lambda *args: mean(*args, plan=estimate.plan).value, (0, 1))
    value, gradient = planned(1.0, 1.0)
    np.testing.assert_allclose(value, estimate.value, rtol=2e-5)
    np.testing.assert_allclose(gradient, np.exp(0.5) * np.array([0.5, 1]), atol=0.025)


@pytest.mark.slow
def test_a_plan_reports_its_error_and_refuses_what_it_cannot_do():
    sde = merton()
    estimate = run(final, sde, rmse=3e-3)
    planned = run(final, sde, plan=estimate.plan)
    np.testing.assert_allclose(planned.stderr, estimate.stderr, rtol=1e-4)
    np.testing.assert_allclose(planned.levels.variance, estimate.levels.variance, rtol=1e-3)
    with pytest.raises(ValueError, match="not finite on"):
        run(final, sde, 3e38, plan=estimate.plan)
    busier = eqx.tree_at(lambda s: s.driver.measure.rate, sde, replace_fn=lambda rate: 10 * rate)
    with pytest.raises(ValueError, match="use the new plan"):
        run(final, busier, plan=estimate.plan)
    with pytest.raises(ValueError, match="volatility must be"):
        run(
            final,
            eqx.tree_at(lambda s: s.driver.volatility, sde, replace_fn=jnp.negative),
            plan=estimate.plan,
        )


@pytest.mark.optimised
def test_gradient_in_a_measure_of_infinite_activity():
    sde, key = tempered(0.1, 0.1), jax.random.key(0)
    estimate = run(square, sde, rmse=6e-3)
    value, (gradient, in_x0) = square_and_gradient(sde, estimate.plan, key)
    np.testing.assert_allclose(value, estimate.value, rtol=2e-5)

    # E X**2 = exp(2 drift + variance), and a side has the variance c Gamma(1/2) decay**(-1/2).
    side = 0.1 * np.sqrt(np.pi / 8)
    exact, measure = np.exp(1 + 2 * side), gradient.driver.measure
    in_alpha = side * (np.log(8) - scipy.special.digamma(0.5))
    found = [in_x0, gradient.driver.drift, measure.c_pos, measure.decay_pos, measure.alpha_pos]
    expected = exact * np.array([2, 2, side / 0.1, -side / 16, in_alpha])
    np.testing.assert_allclose(found[:2], expected[:2], rtol=0.015)
    np.testing.assert_allclose(found[2:], expected[2:], rtol=0.1)


@pytest.mark.optimised
def test_gradient_in_a_jump_rate(float64):
    def model(rate):
        return jl.SDE(linear, jl.LevyProcess(jl.Merton(rate, 0.0, np.sqrt(0.1 / rate)), 0.5, 0.1))

    plan, keys = run(square, model(100.0), rmse=0.02).plan, jax.random.split(jax.random.key(1), 8)
    # The first level has a cutoff at the higher rate, and every jump at the lower one.
    for rate in (100.0, 3.0):
        found = [square_and_gradient(model(rate), plan, key)[1][0] for key in keys]
        estimate = from_samples(np.array([gradient.driver.measure.rate for gradient in found]))
        exact = np.exp(1.11) * 0.1 / rate
        assert abs(estimate.value - exact) < 6 * estimate.stderr + 0.005 * exact
        assert estimate.stderr < 0.08 * exact


def test_transforming_the_adaptive_call_names_the_plan():
    def closed_over(scale):
        return run(lambda path: scale * path.final, merton(), rmse=0.1).value

    for attempt in [
        lambda: jax.grad(lambda drift: run(final, merton(drift), rmse=0.1).value)(0.5),
        lambda: jax.grad(closed_over)(1.0),
        lambda: jax.jit(lambda x0: run(final, merton(), x0, rmse=0.1).value)(1.0),
    ]:
        with pytest.raises(TypeError, match=r"plan=estimate\.plan"):
            attempt()


def test_an_accuracy_out_of_reach_fails_with_the_partial_estimate():
    with pytest.raises(jl.AccuracyError, match=r"path-steps, and the budget is 1e\+10") as caught:
        run(final, merton(), rmse=1e-7)
    partial = pickle.loads(pickle.dumps(caught.value)).estimate
    assert abs(partial.value - np.exp(0.5)) < 4.5 * partial.stderr + 2 * partial.bias
    assert np.dot(partial.plan.steps, partial.plan.paths) < 1e7


def test_a_bias_that_never_falls_stops_at_the_budget():
    # The sum of the absolute changes of a Brownian path grows without bound.
    class Variation(jl.AbstractTracker):
        def init(self, t, x):
            return x, jnp.zeros_like(x)

        def update(self, state, t, x):
            return x, state[1] + jnp.abs(x - state[0])

    sde = jl.SDE(unit, jl.LevyProcess(volatility=1.0))
    with pytest.raises(jl.AccuracyError, match="budget") as caught:
        run(lambda path: path.tracked["v"][1], sde, rmse=0.1, track={"v": Variation()}, budget=2e7)
    assert caught.value.estimate.bias > 10


def test_values_that_are_not_finite_fail():
    with pytest.raises(jl.AccuracyError, match="fn returned nan") as caught:
        run(lambda path: jnp.log(path.final - 1), merton(), rmse=0.01)
    assert np.isnan(caught.value.estimate.value)
    # A bounded function must not hide a state that overflowed.
    with pytest.raises(jl.AccuracyError, match="state stopped being finite"):
        run(lambda path: path.final > 1, merton(1e6), rmse=0.01)


def test_an_equation_without_noise(float64):
    sde = jl.SDE(linear, jl.LevyProcess(drift=0.3))
    estimate = run(final, sde, rmse=1e-4)
    assert estimate.stderr < 1e-12
    assert estimate.bias == pytest.approx(np.exp(0.3) - estimate.value, rel=0.05)


def test_an_rmse_below_rounding_fails():
    sde = jl.SDE(unit, jl.LevyProcess(drift=1.0))
    with pytest.raises(jl.AccuracyError, match="float32"):
        run(final, sde, rmse=1e-7)


def test_a_changed_closure_is_seen_and_a_repeat_compiles_nothing(caplog):
    scale = [1.0]

    def fn(path):
        return scale[0] * path.final

    first = run(fn, merton(), rmse=0.1, min_steps=20)
    assert first.plan.steps == (32, 128, 512)
    with jax.log_compiles():
        run(fn, merton(2.0), rmse=0.02, seed=1)
    assert "Compiling" not in caplog.text
    scale[0] = 2.0
    assert run(fn, merton(), rmse=0.2, min_steps=20).value == pytest.approx(2 * first.value)


def test_progress_and_table(capsys):
    estimate = jl.expectation(final, merton(), 1, 1, rmse=0.1, key=jax.random.key(0), progress=True)
    assert "100%" in capsys.readouterr().err
    assert repr(estimate).splitlines()[2].split()[:2] == ["16", "32,768"]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        (dict(rmse=0.0), ValueError, "rmse must be positive"),
        (dict(rmse=float("nan")), ValueError, "rmse must be positive"),
        (dict(rmse=None), TypeError, "either rmse"),
        (dict(rmse=None, plan=3), TypeError, "plan must be"),
        (dict(budget=float("inf")), ValueError, "budget must be positive and finite"),
        (dict(budget=10), jl.AccuracyError, "budget is 10"),
        (dict(min_steps=0), ValueError, "min_steps"),
        (dict(mesh=2), TypeError, "mesh must be"),
        (dict(t1=-1.0), ValueError, "t1 >= t0"),
        (dict(x0=float("nan")), ValueError, "x0 must be finite"),
        (dict(fn=lambda path: path.xs[:0]), ValueError, r"one real number.*shape \(0,\)"),
        (dict(fn=lambda path: (path.final, path.final)), ValueError, "jnp.stack"),
        (dict(save_at="steps"), ValueError, 'save_at="steps" needs grid'),
        (dict(save_at="all"), ValueError, "save_at must be None"),
        (dict(save_at=[0.5, 2.0]), ValueError, "save_at must lie between"),
        (dict(save_at=[0.5, 0.2]), ValueError, "save_at must be sorted"),
        (dict(grid=[0.0, 0.5]), ValueError, "grid must end at t1"),
        (dict(grid=[0.0, 0.7, 0.5, 1.0]), ValueError, "grid must increase"),
        (dict(x0=jl.PerPath([1.0, np.inf])), ValueError, "x0 must be finite"),
        (dict(fn=1.0), TypeError, "fn must be a function"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        run(**{"fn": final, "sde": merton(), "rmse": 0.1, **change})


MESH_SCRIPT = """
import jax, numpy as np, jaxlevy as jl

jax.config.update("jax_num_cpu_devices", 3)
mesh, key = jax.make_mesh((3,), ("paths",)), jax.random.key(0)
sde = jl.SDE(lambda t, x: x, jl.LevyProcess(jl.Merton(3.0, -0.1, 0.15), 0.5, 0.2))
fn = lambda path: path.final
alone, shared = (jl.expectation(fn, sde, 1, 1, rmse=2e-3, key=key, mesh=m) for m in (None, mesh))
assert alone.plan == shared.plan
np.testing.assert_allclose(shared.levels.mean, alone.levels.mean, atol=1e-6)
value = lambda x0: jl.expectation(fn, sde, x0, 1, plan=alone.plan, key=key, mesh=mesh).value
np.testing.assert_allclose(jax.value_and_grad(value)(1.0), alone.value, rtol=1e-5)
"""


@pytest.mark.optimised
def test_a_mesh_changes_nothing():
    environment = {**os.environ, "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", MESH_SCRIPT], check=True, env=environment)
