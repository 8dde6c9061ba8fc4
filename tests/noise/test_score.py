"""`gradient="score"`: its weights for every kind of measure, and the estimates that apply them."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from affine_truth import differences, hawkes_moments
from scipy import stats
from statistics_helpers import assert_mean

import jaxlevy as jl
from jaxlevy import finance

KEY = jax.random.key(3)
UNIT = jl.Atoms([1.0], [1.0])
ONE = jl.Constant(1.0)


def run(sde, x0=0.0, t1=1.0, paths=2**16, **options):
    options = options if "grid" in options else {"steps": 3} | options
    return jl.simulate(sde, x0, t1, paths=paths, key=KEY, gradient="score", **options)


def weighted(solution, values):
    return values + (solution.weights - 1) * jax.lax.stop_gradient(values - values.mean())


def assert_slopes(function, point, truth, error=0.03, bias=0.0):
    expected, slopes = differences(truth, point), jax.jacfwd(function)(jnp.asarray(point))
    assert_mean(slopes, expected, slack=bias * abs(expected))
    # A wide error would let anything pass.
    assert np.all(np.std(slopes, 0) / np.sqrt(len(slopes)) < error * abs(expected).max())


def laplace(c, decay):
    return jl.Density(lambda z: c * jnp.exp(-decay * abs(z)), max_modes=1)


FAMILIES = {
    "Merton": (jl.Merton, [2.0, -0.2, 0.3]),
    "Kou and atoms": (lambda *p: jl.Kou(*p[:4]) + jl.Atoms([p[4]], [p[5]]), [1, 0.3, 3, 2, 0.4, 1]),
    "CGMY": (jl.CGMY, [0.5, 2.0, 3.0, 0.6]),
    "VarianceGamma": (jl.VarianceGamma, [0.4, 0.8, -0.3]),
    "NIG": (jl.NIG, [2.0, -0.5, 0.5]),
    "Stable": (jl.Stable, [1.3, 0.1, 0.05]),
    "TruncatedStable": (jl.TruncatedStable, [0.7, 0.2, 0.3, 0.9]),
    "Density": (laplace, [1.5, 2.0]),
}
FORMS = {
    "summed": lambda measure: (jl.SDE(ONE, jl.LevyProcess(measure)), {}),
    "a cutoff": lambda measure: (
        jl.SDE(ONE, jl.LevyProcess(measure)),
        {"scheme": jl.GaussianSmallJumps(0.1), "source": jl.Sobol()},
    ),
    "JumpAdapted": lambda measure: (
        jl.SDE(ONE, jl.LevyProcess(measure)),
        {"solver": jl.JumpAdapted()},
    ),
    "Jumps": lambda measure: (jl.Jumps(measure, compensated=True), {}),
}


def assert_wave(family, form, paths=2**18):
    build, point = FAMILIES[family]

    def wave(p):
        sde, options = FORMS[form](build(*p[:-1]))
        solution = run(sde, t1=p[-1], paths=paths, **options)
        return weighted(solution, jnp.cos(2 * solution.final + 0.5))

    def truth(p):
        with jax.enable_x64(True):
            exponent = np.asarray(jl.LevyProcess(build(*p[:-1])).exponent(2.0))
        return np.exp(p[-1] * exponent + 0.5j).real

    assert_slopes(wave, [*map(float, point), 0.8], truth, error=0.06, bias=0.005)


@pytest.mark.optimised
@pytest.mark.parametrize(
    ("family", "form"),
    [
        *((family, "a cutoff") for family in FAMILIES),
        ("Merton", "summed"),
        ("VarianceGamma", "Jumps"),
        ("Kou and atoms", "JumpAdapted"),
    ],
)
def test_every_parameter_of_a_measure_and_the_horizon(family, form):
    assert_wave(family, form)


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["summed", "Jumps"])
def test_infinitely_many_jumps_in_both_precisions(form, dtype):
    assert_wave("CGMY", form, paths=2**20)


@pytest.mark.optimised
@pytest.mark.parametrize("as_term", [True, False], ids=["Jumps", "summed"])
def test_the_weights_are_the_likelihood_ratio_of_the_plain_paths(as_term, dtype):
    grid = np.linspace(0, 1.5, 400) ** 2

    def solve(rate, **options):
        atoms = jl.Atoms([1.0], rate[None])
        sde = jl.Jumps(atoms) if as_term else jl.SDE(ONE, jl.LevyProcess(atoms, drift=rate))
        solution = jl.simulate(sde, 0.0, 2.25, grid=grid, paths=100, key=KEY, **options)
        return solution.final, solution.weights

    rate, plain = jnp.asarray(3, dtype), solve(jnp.asarray(3, dtype))
    with jl.backend("kernel"):
        found, (_, score) = jax.jvp(lambda r: solve(r, gradient="score"), (rate,), (rate / 3,))
    np.testing.assert_allclose(found[0], plain[0], atol=1e-4)
    assert (found[1] == 1).all() and (plain[1] == 1).all() and plain[1].dtype == dtype
    np.testing.assert_allclose(score, plain[0] / 3 - 2.25, atol=1e-4)


def hawkes(p):
    mu, alpha, beta = p
    decay = jl.Drift(lambda t, x: jnp.array([0.0, beta * (mu - x[1])]))
    events = jl.Jumps(UNIT, lambda t, x, z: jnp.array([z, alpha * z]), lambda t, x: x[1])
    return decay + events, jnp.array([0.0, mu])


def marked_population(p):
    births = jl.Jumps(
        jl.Kou(1.0, 1.0, p[0], 1.0),
        lambda t, x, z, marks: jnp.floor(z) + (marks[0] > 0),
        lambda t, x: p[1] * x,
        marks=1,
    )
    return births + jl.Jumps(jl.Atoms([-1.0], p[2:]), rate=lambda t, x: x), 2.0


@pytest.mark.optimised
def test_whole_sizes_with_marks_at_a_rate_that_reaches_zero():
    def final(p):
        solution = run(*marked_population(p), paths=2**18)
        return weighted(solution, solution.final)

    def truth(p):
        return 2 * np.exp(p[1] * (1 / np.expm1(p[0]) + 0.5) - p[2])

    assert_slopes(final, [1.0, 0.8, 1.2], truth)


@pytest.mark.optimised
@pytest.mark.parametrize("model", [hawkes, marked_population])
def test_both_modes_both_backends_and_a_mesh_agree(model, float64):
    def mean(p, **options):
        solution = run(*model(p), paths=50, steps=16, save_at=[0.3, 1.0], **options)
        return jl.estimate(lambda path: jnp.sum(path.xs**2), solution).value

    point = jnp.array([1.0, 0.8, 1.2])
    with jl.backend("kernel"):
        expected = jax.grad(mean)(point)
    with jl.backend("xla"):
        np.testing.assert_allclose(jax.jacfwd(mean)(point), expected, rtol=1e-8)
    on_mesh = jax.grad(lambda p: mean(p, mesh=jax.make_mesh((4,), ("paths",))))
    np.testing.assert_allclose(on_mesh(point), expected, rtol=1e-8)
    both = jax.jit(jax.vmap(jax.grad(mean)))(jnp.stack([point + 0.1, point]))
    np.testing.assert_allclose(both[1], expected, rtol=1e-8)


@pytest.mark.optimised
def test_a_gradient_stores_no_jumps():
    def mean(p):
        solution = run(*marked_population(p), t1=1e4, paths=10**6, steps=1)
        return jnp.mean(solution.weights * solution.final)

    compiled = jax.jit(jax.grad(mean)).lower(jnp.array([1.0, 0.8, 1.2])).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6


@pytest.mark.optimised
@pytest.mark.parametrize("source", [None, jl.Sobol(copies=2)], ids=["random", "Sobol"])
def test_the_baseline_adds_no_bias_among_four_paths(source):
    def chance(rate, key):
        sde, options = jl.Jumps(jl.Atoms([1.0], rate[None])), {"source": source, "key": key}
        solution = jl.simulate(sde, 0.0, 1.0, steps=1, paths=4, gradient="score", **options)
        return jl.estimate(lambda path: 100.0 + (path.final == 0), solution).value

    keys = jax.random.split(KEY, 20_000)
    slopes = jax.jit(jax.vmap(jax.grad(chance), (None, 0)))(jnp.float32(0.7), keys)
    # The mean of all four, as a baseline, would give three quarters of it. With none, 100 is noise.
    assert_mean(slopes, -np.exp(-0.7))
    assert np.std(slopes) < 0.5


@pytest.mark.optimised
def test_the_standard_error_has_its_derivative():
    def error(rate):
        return jl.estimate(
            lambda path: path.final, run(jl.Jumps(UNIT, rate=lambda t, x: rate))
        ).stderr

    assert jax.grad(error)(4.0) == pytest.approx(1 / (2 * np.sqrt(4.0 * 2**16)), rel=0.07)


def assert_expectation(fn, model, point, truth, rmse, **options):
    plan = jl.expectation(fn, *model(jnp.asarray(point)), 1.0, rmse=rmse, key=KEY, **options).plan

    def value(p, key):
        found = jl.expectation(fn, *model(p), 1.0, plan=plan, key=key, gradient="score", **options)
        return found.value

    slope, expected = jax.jit(jax.grad(value)), differences(truth, point)
    slopes = np.array([slope(jnp.asarray(point), key) for key in jax.random.split(KEY, 32)])
    assert len(plan.steps) > 1 and np.all(stats.sem(slopes) < 0.03 * abs(expected).max())
    assert_mean(slopes, expected, slack=0.005 * abs(expected).max())


@pytest.mark.optimised
def test_an_expectation_of_jumps_in_time_order():
    def truth(p):
        return hawkes_moments(*p, 1.0)[0]

    assert_expectation(lambda path: path.final[0], hawkes, [1.0, 1.5, 2.0], truth, 0.01)


@pytest.mark.optimised
@pytest.mark.parametrize("form", ["summed", "Jumps"])
def test_an_expectation_whose_cutoff_falls(form):
    def model(p):
        return FORMS[form](jl.CGMY(p[0], 2.0, p[1], 0.8))[0], 0.0

    def truth(p):
        with jax.enable_x64(True):
            return np.exp(
                np.asarray(jl.LevyProcess(jl.CGMY(p[0], 2.0, p[1], 0.8)).exponent(2.0))
            ).real

    assert_expectation(lambda path: jnp.cos(2 * path.final), model, [0.2, 3.0], truth, 0.005)


@pytest.mark.optimised
def test_a_price():
    def model(p):
        return finance.LocalLevy(100.0, 1.0, jl.LevyProcess(jl.Merton(*p), volatility=0.15))

    def simulated(p, key):
        put = finance.European(68.0, 0.1, call=False)
        return finance.price(model(p), put, paths=2**20, key=key, gradient="score").value

    point, slope = jnp.array([1.0, -0.3, 0.05]), jax.jit(jax.grad(simulated))
    expected = jax.grad(lambda p: finance.fourier_price(model(p), 68.0, 0.1, call=False))(point)
    slopes = np.array([slope(point, key) for key in jax.random.split(KEY, 32)])
    assert_mean(slopes, expected)
    assert np.all(stats.sem(slopes) < 0.02 * abs(expected))


@pytest.mark.optimised
def test_a_failed_path_stays_out_of_the_gradient():
    def mean(scale):
        jumps = jl.Jumps(UNIT, rate=lambda t, x: scale * jnp.sqrt(2.5 - x))
        paths = run(jumps, paths=256, throw=False)
        return jnp.where(paths.ok, paths.weights, 0).mean(), paths.ok

    slope, ok = jax.grad(mean, has_aux=True)(1.0)
    assert -1 < slope < 0 and 0 < ok.sum() < 256


def test_a_solution_keeps_its_weights_through_jit_and_pickle():
    solve = eqx.filter_jit(lambda rate: run(jl.Jumps(UNIT, rate=lambda t, x: rate), paths=None))
    solution, slope = jax.jvp(lambda r: solve(r).weights, (jnp.float32(2),), (jnp.float32(2),))
    copy = pickle.loads(pickle.dumps(solve(jnp.float32(2))))
    assert solution == copy.weights == 1 and slope == pytest.approx(float(copy.final) - 2, abs=1e-5)


def test_what_has_no_score_is_refused():
    def mean(measure, **options):
        return run(jl.SDE(ONE, jl.LevyProcess(measure)), paths=4, **options).weights.mean()

    with pytest.raises(ValueError, match=r'gradient must be "pathwise" or "score", got \'ratio\''):
        jl.simulate(jl.Jumps(UNIT), 0.0, 1.0, steps=1, key=KEY, gradient="ratio")
    with pytest.raises(ValueError, match="TabulatedIncrements draws whole steps"):
        mean(UNIT, scheme=jl.TabulatedIncrements())
    with pytest.raises(ValueError, match="Leave out ramp"):
        mean(UNIT, scheme=jl.GaussianSmallJumps(ramp=True))
    with pytest.raises(NotImplementedError, match="no derivative in the cutoff"):
        jax.grad(lambda cutoff: mean(UNIT, scheme=jl.GaussianSmallJumps(cutoff)))(0.5)
    with pytest.raises(ValueError, match=r"Atoms.rates is 0, at the end of its domain"):
        jax.grad(lambda rate: mean(jl.Atoms([1.0], rate[None])))(jnp.float32(0))
    with pytest.raises(NotImplementedError, match="Second derivatives"):
        jax.hessian(lambda rate: mean(jl.Atoms([1.0], rate[None])))(jnp.float32(1))
