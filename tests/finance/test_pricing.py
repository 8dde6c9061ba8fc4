"""Monte Carlo prices, Greeks and implied volatilities, against quadrature and published values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxlevy as jl
from jaxlevy import finance

PATHS = 200_000
LEGENDRE = np.polynomial.legendre.leggauss(300)


def lognormal(spot=100.0, sigma=0.25, rate=0.04):
    return finance.LocalLevy(spot, sigma, jl.LevyProcess(volatility=1), rates=rate, dividends=0.01)


def assert_close(estimate, expected, precision):
    """Within 4.5 standard errors, which are themselves below `precision` times the value."""
    assert np.all(np.abs(estimate.value - expected) <= 4.5 * estimate.stderr), (estimate, expected)
    assert np.all(estimate.stderr <= precision * np.abs(expected)), (estimate, expected)


def black(forward, strike, spread, sign=1):
    d = np.log(forward / strike) / spread + spread / 2
    return sign * (forward * norm.cdf(sign * d) - strike * norm.cdf(sign * (d - spread)))


def nodes(low, high):
    return low + (high - low) * (LEGENDRE[0] + 1) / 2, (high - low) * LEGENDRE[1] / 2


def discrete_value(spot, sigma, rate, pay, ends, alive=(10, 1000), dates=1):
    """One year under `lognormal`: `pay(S_T)` between `ends`, if the price stays within `alive`."""
    drift, spread = (rate - 0.01 - sigma**2 / 2) / dates, sigma / dates**0.5
    x, mass = np.log([spot]), np.ones(1)
    for date in range(1, dates + 1):
        y, weights = nodes(*np.log(ends if date == dates else alive))
        x, mass = y, weights * (norm.pdf(y[:, None], x + drift, spread) @ mass)
    return np.exp(-rate) * mass @ pay(np.exp(x))


def european(*market):
    return discrete_value(*market, lambda s: s - 105, (105, 1000))


def digital(*market):
    return discrete_value(*market, np.ones_like, (10, 90))


def up_and_out(*market):
    return discrete_value(*market, lambda s: s - 95, (95, 120), (10, 120), 6)


def down_and_in(*market):
    put = discrete_value(*market, lambda s: 100 - s, (10, 100))
    return put - discrete_value(*market, lambda s: 100 - s, (85, 100), (85, 1000), 6)


def lookback(spot, sigma, rate):
    """A call at 95 on the greater of the spot, which is above that, and the final price."""
    beyond = discrete_value(spot, sigma, rate, lambda s: s - spot, (spot, 1000))
    return np.exp(-rate) * (spot - 95) + beyond


@pytest.mark.parametrize(
    ("option", "truth"),
    [
        (lambda: finance.European(105, 1), european),
        (lambda: finance.Digital(90, 1, call=False), digital),
        (lambda: finance.Barrier(95, 1, level=120, kind="up-and-out", dates=6), up_and_out),
        pytest.param(
            lambda: finance.Barrier(100, 1, level=85, kind="down-and-in", dates=6, call=False),
            down_and_in,
            marks=pytest.mark.optimised,
        ),
    ],
    ids=["european", "digital", "up-and-out", "down-and-in"],
)
def test_greeks_of_kinks_and_steps(option, truth):
    found = finance.greeks(lognormal(), option(), paths=2_000_000, key=jax.random.key(0))
    x, moves = np.array([100, 0.25, 0.04]), np.diag([0.05, 1e-4, 1e-4])
    slopes = [(truth(*x + move) - truth(*x - move)) / (2 * move.sum()) for move in moves]
    gamma = (truth(*x + moves[0]) - 2 * truth(*x) + truth(*x - moves[0])) / 0.05**2
    assert_close(found.price, truth(*x), 0.003)
    for estimate, expected in zip((found.delta, found.vega, found.rho), slopes, strict=True):
        assert_close(estimate, expected, 0.1)
    assert_close(found.gamma, gamma, 0.15)


def test_plain_grad_of_a_digital_is_right_and_a_second_one_in_sigma_raises():
    dtype = np.float32

    def value(spot, sigma):
        option = finance.Digital(90, 1, call=False)
        model = lognormal(spot, sigma)
        return finance.price(model, option, paths=PATHS, key=jax.random.key(1)).value

    delta, vega = jax.jit(jax.grad(value, (0, 1)))(dtype(100), dtype(0.25))
    assert delta.dtype == dtype
    # The kernel's standard error is 0.6% here.
    expected = (digital(100.1, 0.25, 0.04) - digital(99.9, 0.25, 0.04)) / 0.2
    np.testing.assert_allclose(delta, expected, rtol=0.03)
    expected = (digital(100, 0.251, 0.04) - digital(100, 0.249, 0.04)) / 0.002
    np.testing.assert_allclose(vega, expected, rtol=0.03)
    gamma = jax.jit(jax.grad(jax.grad(value)))(dtype(100), dtype(0.25))
    expected = sum(w * digital(100 + h, 0.25, 0.04) for w, h in ((1, -1), (-2, 0), (1, 1)))
    np.testing.assert_allclose(gamma, expected, rtol=0.25)
    with pytest.raises(NotImplementedError, match="not pathwise"):
        jax.eval_shape(jax.grad(jax.grad(value, 1), 1), dtype(100), dtype(0.25))


def test_a_fixed_strike_lookback_counts_the_spot():
    option = finance.Lookback([95, 105], 1, dates=1)
    found = finance.price(lognormal(), option, paths=PATHS, key=jax.random.key(2))
    assert_close(found, np.array([lookback(100, 0.25, 0.04), european(100, 0.25, 0.04)]), 0.003)


def test_published_asian():
    # Fusai and Meucci, "Pricing discretely monitored Asian options under Levy processes", table 6.
    driver = jl.LevyProcess(jl.Kou(0.330966, 0.20761, 9.65997, 3.13868), volatility=0.120381)
    model = finance.LocalLevy(100, 1, driver, rates=0.0367)
    option = finance.Asian(100, 1, dates=12, include_spot=True)
    assert_close(finance.price(model, option, paths=PATHS, key=jax.random.key(3)), 5.01712, 0.002)


@pytest.mark.slow
def test_published_lookback():
    # Chen, Feng and Lin, "Simulating Levy processes from their characteristic functions", 6.1.
    driver = jl.LevyProcess(jl.NIG(15, -5, 0.5))
    model = finance.LocalLevy(100, 1, driver, rates=0.05, dividends=0.02)
    option = finance.Lookback(None, 1, dates=8, call=False)
    assert_close(finance.price(model, option, paths=PATHS, key=jax.random.key(4)), 10.186114, 0.003)


@pytest.mark.slow
def test_a_scheme_and_a_mesh():
    driver = jl.LevyProcess(jl.NIG(15, -5, 0.5))
    model = finance.LocalLevy(100, 1, driver, rates=0.05, dividends=0.02)
    option, key = finance.European([90, 110], 0.5), jax.random.key(7)
    options = dict(paths=PATHS + 1, key=key, scheme=jl.TabulatedIncrements())
    alone = finance.price(model, option, **options)
    assert_close(alone, finance.fourier_price(model, [90, 110], 0.5), 0.005)
    shared = finance.price(model, option, mesh=jax.make_mesh((3,), ("paths",)), **options)
    np.testing.assert_allclose(shared.value, alone.value, rtol=1e-5)
    with pytest.raises(ValueError, match="max_jumps=3"):
        finance.price(model, option, paths=100, key=key, scheme=jl.GaussianSmallJumps(max_jumps=3))


def skewed(t, x):
    return 0.25 + 0.1 * t - 0.15 * jnp.tanh(4 * x)


@pytest.mark.slow
def test_sigma_is_held_between_the_times_of_the_grid(dtype):
    curve = finance.Curve([0.3, 0.9], [0.01, 0.05])
    model = finance.LocalLevy(50, skewed, jl.LevyProcess(volatility=1), rates=curve, grid=[0.5, 1])
    strikes, maturities = np.array([40, 55, 52, 44, 62]), np.array([0.9, 0.3, 0.9, 0.3, 0.9])
    vols = model.implied_vol(strikes, maturities, paths=5 * PATHS, key=jax.random.key(5))
    assert vols.dtype == dtype
    np.testing.assert_allclose(vols[maturities == 0.3], 0.25, atol=1.5e-3)

    z, weights = nodes(-8, 8)
    x = 0.25 * 0.5**0.5 * z - 0.25**2 / 4
    spreads, forward = (0.3 - 0.15 * np.tanh(4 * x)) * 0.4**0.5, 50 * np.exp(0.05 * 0.9)
    for strike, vol in zip(
        strikes[maturities == 0.9], np.asarray(vols)[maturities == 0.9], strict=True
    ):
        exact = weights * norm.pdf(z) @ black(forward * np.exp(x), strike, spreads)
        low, high = (black(forward, strike, (vol + gap) * 0.9**0.5) for gap in (-2e-3, 2e-3))
        assert low < exact < high


def test_the_sde_is_a_martingale_at_any_step_size():
    driver = jl.LevyProcess(jl.Kou(3, 0.4, 4, 2), drift=0.5, volatility=1)
    sde = finance.LocalLevy(100, skewed, driver).sde()
    prices = np.exp(jl.simulate(sde, 0, 2, steps=3, paths=PATHS, key=jax.random.key(6)).final)
    assert abs(prices.mean() - 1) < 4.5 * prices.std() / PATHS**0.5 < 0.01
    heavy = finance.LocalLevy(100, skewed, jl.LevyProcess(jl.Kou(3, 0.4, 0.2, 2), 0.5, 1)).sde()
    with pytest.raises(ValueError, match="stopped being finite"):
        jl.simulate(heavy, 0, 2, steps=3, paths=10, key=jax.random.key(6))


@pytest.mark.optimised
def test_a_path_that_takes_sigma_past_the_exponential_moment_raises():
    model = finance.LocalLevy(100, skewed, jl.LevyProcess(jl.Kou(1, 0.1, 0.4, 2), volatility=1))
    with pytest.raises(ValueError, match=r"sigma reached 0\.4.*between -2 and 0\.(4|39999)"):
        finance.price(
            model, finance.European(100, 1, call=False), paths=1000, key=jax.random.key(0)
        )


def test_a_call_whose_value_lies_in_undrawn_paths_raises():
    option, key = finance.European(100, 1), jax.random.key(0)
    with pytest.raises(ValueError, match="Price a put and use parity"):
        finance.price(lognormal(sigma=12.0), option, paths=1000, key=key)
    broken = eqx.tree_at(lambda model: model.spot, lognormal(), jnp.float32(-1))
    with pytest.raises(ValueError, match="spot must be positive"):
        finance.price(broken, option, paths=1000, key=key)


def test_a_strike_that_no_path_passes_raises():
    options = dict(paths=1000, key=jax.random.key(0))
    with pytest.raises(ValueError, match=r"strikes\[1\] is 300 at maturity 0.1, too far"):
        lognormal().implied_vol([100, 300], 0.1, **options)
    with pytest.raises(ValueError, match=r"maturities\[1\] must be positive"):
        lognormal().implied_vol([100, 300], [0.1, 0], **options)
    with pytest.raises(TypeError, match="known before compilation"):
        jax.jit(lambda t: lognormal().implied_vol(100, t, **options))(1.0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: finance.European(-1, 1), "strike must be positive"),
        (lambda: finance.Lookback(np.nan, 1, dates=2), "strike must be positive"),
        (lambda: finance.European(100, -1), "maturity must be finite and at least 0"),
        (lambda: finance.European(100, 1, call="put"), "True or False, got 'put'"),
        (lambda: finance.Asian(100, 1, dates=0), "dates must be at least 1"),
        (lambda: finance.Barrier(100, 1, level=90, kind="out", dates=2), "kind must be one of"),
        (lambda: finance.LocalLevy(100, 0.2, jl.Merton(1, 0, 1)), "driver must be a LevyProcess"),
        (lambda: lognormal(rate=[0.01, 0.02]), "one number or a Curve"),
    ],
)
def test_bad_terms(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def put_value(sigma, driver, option=None, paths=2000, **options):
    model = finance.LocalLevy(100.0, sigma, driver, **options)
    option = option or finance.European(100.0, 1.0, call=False)
    return finance.price(model, option, paths=paths, key=jax.random.key(0))


@pytest.mark.optimised
def test_late_jumps_in_a_very_long_schedule():
    late = jl.LevyProcess(jl.Merton(5.0, -0.1, 0.05))
    found = put_value(lambda t, x: jnp.where(t < 0.5, 0.0, 1.0), late, paths=256, steps=2**17)
    exact = finance.fourier_price(finance.LocalLevy(100.0, 1.0, late), 100.0, 0.5, call=False)
    assert_close(found, exact, 0.1)


@pytest.mark.optimised
def test_a_sigma_that_is_held_is_read_nowhere_else():
    driver, option = (
        jl.LevyProcess(jl.CGMY(1, 5, 5, 0.5)),
        finance.Asian(100, 1, dates=4, call=False),
    )

    def slope(shape):
        return jax.grad(lambda a: put_value(shape(a), driver, option, grid=(1.0,)).value)(0.5)

    wild = slope(lambda a: lambda t, x: a * (1 + 40 * x**2) * jnp.sqrt(1 + 20 * x))
    np.testing.assert_allclose(wild, slope(lambda a: a), rtol=1e-4, equal_nan=False)


@pytest.mark.slow
def test_sigma_may_rest_on_the_edge_of_the_strip():
    found = put_value(
        lambda t, x: jnp.minimum(0.3 + 30 * x * x, 1.9), jl.LevyProcess(jl.NIG(1.9, 0, 0.1))
    )
    assert 0 < found.value < 100


@pytest.mark.slow
@pytest.mark.parametrize("dates", [3, None])
def test_the_backends_agree_in_greeks_and_in_a_gradient(dates, float64):
    option = finance.Lookback(105.0, 1.0, dates=dates)
    options = dict(paths=500, key=jax.random.key(0))

    def model(mean):
        driver = jl.LevyProcess(jl.Merton(3.0, mean, 0.2), volatility=1.0)
        return finance.LocalLevy(100.0, skewed, driver, rates=0.02, steps=6, grid=[0.25, 0.5])

    def results(backend):
        with jl.backend(backend):
            slope = jax.grad(lambda m: finance.price(model(m), option, **options).value)(-0.3)
            return [slope, *(one.value for one in finance.greeks(model(-0.3), option, **options))]

    np.testing.assert_allclose(results("kernel"), results("xla"), rtol=1e-8, equal_nan=False)
