"""Black's formula, its inverse, curves and Fourier prices."""

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.stats import norm, poisson

import jaxlevy as jl
from jaxlevy import finance


def exact_price(strike, maturity, vol):
    """The out-of-the-money option on a spot of 100."""
    with mpmath.workdps(60):
        spread, sign = mpmath.mpf(vol) * mpmath.sqrt(maturity), 1 if strike >= 100 else -1
        d = mpmath.log(100 / mpmath.mpf(strike)) / spread + spread / 2
        asset, cash = 100 * mpmath.ncdf(sign * d), strike * mpmath.ncdf(sign * (d - spread))
        return float(sign * (asset - cash))


def test_implied_vol_and_its_gradient_hold_far_from_the_money(dtype):
    options = [
        (np.float32(100 * np.exp(d * vol * maturity**0.5)), maturity, np.float32(vol))
        for vol, maturity in [(0.02, 1 / 256), (0.2, 1 / 64), (0.3, 1), (0.8, 2), (1.5, 4)]
        for d in (-11, -6, -3, -1, -0.1, 0, 0.1, 1, 3, 6, 11)
        if abs(d) * vol * maturity**0.5 < 20
    ]
    strikes, maturities, vols = np.array(options, float).T
    prices = np.array(
        [exact_price(*option) for option in zip(strikes, maturities, vols, strict=True)]
    )
    assert prices.min() < 1e-29
    call, tolerance = strikes >= 100, 100 * np.finfo(dtype).eps
    computed = finance.black_scholes(100, strikes, maturities, vols, call=call)
    np.testing.assert_allclose(computed, prices, rtol=4 * tolerance)

    def invert(prices):
        return finance.implied_vol(prices, 100, strikes, maturities, call=call)

    found, slopes = jax.jvp(invert, (prices.astype(dtype),), (np.ones(len(prices), dtype),))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, vols, rtol=tolerance / 5)
    spreads = vols * np.sqrt(maturities)
    vegas = 100 * norm.pdf(np.log(100 / strikes) / spreads + spreads / 2) * np.sqrt(maturities)
    np.testing.assert_allclose(slopes, 1 / vegas, rtol=100 * tolerance)


@pytest.mark.parametrize("call", [True, False])
def test_black_scholes_greeks_on_both_sides_of_the_forward(call):
    strikes, sign = np.array([80.0, 100.0, 130.0]), 1 if call else -1
    market = dict(rates=0.03, dividends=0.03, call=call)

    def delta(spot):
        price = lambda spot: finance.black_scholes(spot, strikes, 2.0, 0.25, **market)  # noqa: E731
        return jax.jvp(price, (spot,), (1.0,))[1]

    deltas, gammas = jax.jvp(delta, (100.0,), (1.0,))
    spread = 0.25 * 2**0.5
    d = np.log(100 / strikes) / spread + spread / 2
    np.testing.assert_allclose(deltas, sign * np.exp(-0.06) * norm.cdf(sign * d), rtol=2e-5)
    np.testing.assert_allclose(gammas, np.exp(-0.06) * norm.pdf(d) / (100 * spread), rtol=1e-4)


@pytest.mark.parametrize(
    ("prices", "strikes", "message"),
    [
        ([5, 19], [100, 80], r"prices\[1\] must lie between its no-arbitrage bounds 20 and 100"),
        ([101, 25], [100, 80], r"prices\[0\] must lie between"),
        ([5, np.nan], [100, 80], r"prices\[1\].*got nan"),
        ([5, 20.000002], [100, 80], r"prices\[1\].*within rounding"),
        ([5, 25], [100, -80], r"strikes\[1\] must be positive"),
        ([5, 25], [100, 80, 90], r"lengths differ: prices \(2,\), strikes \(3,\)"),
    ],
)
def test_implied_vol_names_the_bad_entry(prices, strikes, message):
    with pytest.raises(ValueError, match=message):
        finance.implied_vol(prices, 100, strikes, 1)


def test_a_traced_price_outside_its_bounds_raises():
    invert = jax.jit(lambda prices: finance.implied_vol(prices, 100, [100, 80], 1))
    with pytest.raises(Exception, match=r"prices\[1\] must lie between"):
        invert(jnp.array([5.0, 19.0])).block_until_ready()


def test_a_curve_has_constant_forward_rates():
    curve = finance.Curve([1, 3], [0.01, 0.03])
    np.testing.assert_allclose(curve([0, 1, 2, 3, 9]), [0.01, 0.01, 0.025, 0.03, 0.03], rtol=1e-6)
    with pytest.raises(ValueError, match="must increase, got 3 and then 1"):
        finance.Curve([3, 1], [0.01, 0.03])
    with pytest.raises(ValueError, match="not percent, got 3"):
        finance.Curve([1], [3.0])


def merton_series(spot, strikes, maturity, rate, sign):
    """Merton's sum for the driver below, at sigma = 0.2 and a zero rate of 0.03."""
    counts = np.arange(60)[:, None]
    mean, variance = -0.1, 0.08**2
    log_gain = mean + variance / 2
    forward = spot * np.exp(counts * log_gain + (0.03 - rate * np.expm1(log_gain)) * maturity)
    spread = np.sqrt(0.04 * maturity + counts * variance)
    d = np.log(forward / strikes) / spread + spread / 2
    black = sign * (forward * norm.cdf(sign * d) - strikes * norm.cdf(sign * (d - spread)))
    return np.exp(-0.03 * maturity) * np.sum(poisson.pmf(counts, rate * maturity) * black, axis=0)


def merton_model(spot=100.0, rate=2.0):
    driver = jl.LevyProcess(jl.Merton(rate, -0.5, 0.4), drift=0.7, volatility=1.0)
    return finance.LocalLevy(spot, 0.2, driver, rates=0.03)


@pytest.mark.slow
def test_fourier_prices_keep_their_relative_accuracy(dtype):
    strikes = np.tile([20.0, 60.0, 95.0, 100.0, 110.0, 160.0, 300.0], 2)
    call = np.arange(14) < 7
    for maturity in (1 / 52, 5.0):
        expected = merton_series(100, strikes, maturity, 2.0, np.where(call, 1, -1))
        found = finance.fourier_price(merton_model(), strikes, maturity, call=call)
        np.testing.assert_allclose(found, expected, rtol=1e-4 if dtype == np.float32 else 1e-9)


@pytest.mark.slow
def test_fourier_derivatives(float64):
    def computed(x):
        return finance.fourier_price(merton_model(x[0], x[2]), 105.0, x[1])

    def series(x):
        return merton_series(x[0], 105.0, x[1], x[2], 1)[0]

    x, moves = np.array([100.0, 0.5, 2.0]), 1e-4 * np.eye(3)
    slopes = [(series(x + move) - series(x - move)) / 2e-4 for move in moves]
    gradient, curvature = jax.jvp(jax.grad(computed), (x,), (np.eye(3)[0],))
    np.testing.assert_allclose(gradient, slopes, rtol=1e-6)
    gamma = (series(x + 100 * moves[0]) - 2 * series(x) + series(x - 100 * moves[0])) / 1e-4
    np.testing.assert_allclose(curvature[0], gamma, rtol=1e-5)


def test_fourier_price_of_a_slowly_decaying_law(float64):
    # Fang and Oosterlee (2008), table 7. The characteristic function decays as 1/u.
    model = finance.LocalLevy(100, 1, jl.LevyProcess(jl.VarianceGamma(0.12, 0.2, -0.14)), rates=0.1)
    assert abs(finance.fourier_price(model, 90, 0.1) - 10.993703187) < 1e-9
    with pytest.raises(ValueError, match=r"sigma reached 50, where the exponential moment"):
        finance.fourier_price(eqx.tree_at(lambda m: m.sigma, model, jl.Constant(50)), 90, 0.1)


@pytest.mark.slow
def test_fourier_price_refuses_what_it_cannot_do():
    lattice = finance.LocalLevy(100, 1, jl.LevyProcess(jl.Atoms([-0.1, 0.17], [3.0, 2.0])))
    with pytest.raises(ValueError, match="cannot be priced"):
        finance.fourier_price(lattice, 100, 1)
    local = finance.LocalLevy(100, jl.Affine(0.2, -0.1), jl.LevyProcess(volatility=1))
    with pytest.raises(ValueError, match="one constant, got Affine"):
        finance.fourier_price(local, 100, 1)


def test_a_list_of_traced_flags():
    def prices(call):
        return finance.black_scholes(100, 90, 1, 0.2, call=[call, ~call])

    assert np.diff(jax.jit(prices)(False)) == pytest.approx(10, rel=1e-5)


def test_curves_stand_for_their_zero_rates(dtype):
    maturities, rates = np.array([0.25, 1.0, 3.0]), np.array([0.02, 0.08 / 3, 0.03])
    forwards, spreads = 100 * np.exp((rates - 0.01) * maturities), 0.2 * np.sqrt(maturities)
    d = np.log(forwards / 110) / spreads + spreads / 2
    cash = 110 * np.exp(-rates * maturities) * norm.cdf(d - spreads)
    expected = 100 * np.exp(-0.01 * maturities) * norm.cdf(d) - cash

    def market(zero_rates):
        return dict(
            rates=finance.Curve([0.5, 2.0], zero_rates), dividends=finance.Curve([1], [0.01])
        )

    def prices(zero_rates):
        return finance.black_scholes(100, 110, maturities, 0.2, **market(zero_rates))

    def vols(zero_rates):
        return finance.implied_vol(
            expected, 100, 110, maturities, throw=False, **market(zero_rates)
        )

    np.testing.assert_allclose(prices([0.02, 0.03]), expected, rtol=1e-5)
    np.testing.assert_allclose(vols([0.02, 0.03]), 0.2, rtol=1e-5)
    rhos = jax.jvp(prices, (jnp.array([0.02, 0.03]),), (jnp.ones(2),))[1]
    np.testing.assert_allclose(rhos, cash * maturities, rtol=1e-4)
    assert np.isnan(jax.jit(vols)(jnp.array([0.02, 3.0]))).all()
