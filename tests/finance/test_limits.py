"""Contracts at their limits: no time, no volatility, a barrier that is passed, a tiny variance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, ndtr

import jaxlevy as jl
from jaxlevy import finance

OPTIONS, BROWNIAN = dict(paths=50_000, key=jax.random.key(0)), jl.LevyProcess(volatility=1.0)
STRIKES = np.array([80.0, 100.0, 120.0])


def call_value(spot, strikes, spread):
    """Black's formula, in a form that keeps its digits at a tiny spread."""
    upper = np.log(spot / strikes) / spread + spread / 2
    between = (erf(upper / 2**0.5) - erf((upper - spread) / 2**0.5)) / 2
    return (spot - strikes) * ndtr(upper) + strikes * between


@pytest.mark.slow
def test_black_scholes_with_no_time_or_no_volatility(dtype):
    call = np.array([[True], [False]])
    assert_allclose(
        finance.black_scholes(100, STRIKES, 0, 0.2, call=call), [[20, 0, 0], [0, 0, 20]], 1e-6
    )
    forward_gain = np.maximum(100 - STRIKES * np.exp(-0.1), 0)
    assert_allclose(finance.black_scholes(100, STRIKES, 2, 0, rates=0.05), forward_gain, rtol=1e-5)

    def price(spot, maturity, vol):
        return finance.black_scholes(spot, STRIKES, maturity, vol)

    for mode in (jax.jacrev, jax.jacfwd):
        slopes = mode(price, (0, 1, 2))(100.0, 4.0, 0.0)
        assert_allclose(slopes, [[1, 0.5, 0], [0, 0, 0], [0, 200 / (2 * np.pi) ** 0.5, 0]], 1e-5)
    assert_allclose(
        jax.jacrev(price, (0, 1, 2))(101.0, 0.0, 0.2), [[1, 1, 0], [0] * 3, [0] * 3], 1e-5
    )
    for bad, message in [((-1, 0.2), "maturities must be finite and at"), ((1, 20), "percent")]:
        with pytest.raises(ValueError, match=message):
            finance.black_scholes(100, 100, *bad)


def test_black_scholes_takes_every_volatility_that_implied_vol_gives(dtype):
    prices, maturities = np.array([1.9, 30, 90, 99.999]), np.array([[1 / 365], [1 / 12], [1]])
    vols = finance.implied_vol(prices, 100, 150, maturities)
    assert vols.max() > 100
    assert_allclose(finance.black_scholes(100, 150, maturities, vols), [prices] * 3, rtol=1e-4)


def test_an_option_with_no_time_left_is_worth_its_payoff():
    model = finance.LocalLevy(105.0, 0.2, BROWNIAN, rates=0.05)
    for option, payoff in [
        (finance.Digital(STRIKES, 0), [1, 1, 0]),
        (finance.Asian(STRIKES, 0, dates=3, call=False), [0, 0, 15]),
        (finance.Lookback(None, 0, dates=3), 0),
    ]:
        assert_allclose(finance.price(model, option, **OPTIONS).value, payoff, atol=1e-4)
    found = finance.greeks(model, finance.European(STRIKES, 0), **OPTIONS)
    assert_allclose([x.value for x in found], [[25, 5, 0], [1, 1, 0], *np.zeros((3, 3))], atol=1e-4)


def test_an_option_with_no_volatility_is_worth_its_forward_payoff():
    expected = np.maximum(100 - STRIKES * np.exp(-0.05), 0)
    for sigma, driver in [(0.0, BROWNIAN), (0.2, jl.LevyProcess(drift=0.3))]:
        model = finance.LocalLevy(100.0, sigma, driver, rates=0.05)
        simulated = finance.price(model, finance.European(STRIKES, 1), **OPTIONS).value
        assert_allclose(simulated, expected, atol=1e-4)
        found = finance.fourier_price(model, STRIKES, [[1], [0]])
        assert_allclose(found, [expected, [20, 0, 0]], atol=1e-4)

    def at_the_money(sigma):
        return finance.fourier_price(finance.LocalLevy(100.0, sigma, BROWNIAN), 100, 1)

    with pytest.raises(ValueError, match="no derivative in what would make it uncertain"):
        jax.grad(at_the_money)(0.0)


@pytest.mark.parametrize(("side", "level"), [("down", 90.0), ("up", 85.0)])
@pytest.mark.slow
def test_a_barrier_that_is_already_passed(side, level):
    def greeks(kind):
        option = finance.Barrier(100.0, 1.0, level=level, kind=f"{side}-and-{kind}", dates=12)
        return finance.greeks(finance.LocalLevy(85.0, 0.2, BROWNIAN), option, **OPTIONS)

    alive, delta = greeks("in"), ndtr(np.log(0.85) / 0.2 + 0.1)
    assert abs(alive.price.value - call_value(85, 100, 0.2)) < 4 * alive.price.stderr
    assert abs(alive.delta.value - delta) < 4 * alive.delta.stderr
    assert not np.any([estimate.value for estimate in greeks("out")])


def test_fourier_prices_at_tiny_variances(dtype):
    for vol in (1e-7, 1e-5, 1e-3):
        for maturity in (1e-6, 0.5 / 365, 1.0):
            spread = vol * maturity**0.5
            strikes = (100 * np.exp(spread * np.array([-1, 0, 1, 3]))).astype(dtype)
            found = finance.fourier_price(finance.LocalLevy(100, vol, BROWNIAN), strikes, maturity)
            assert_allclose(found, call_value(100, strikes.astype(float), spread), rtol=1e-3)


def test_a_fourier_price_that_rounding_hides_is_refused_and_float64_finds_it():
    def price():
        jumps = jl.LevyProcess(jl.Kou(1e-4, 0.5, 10, 10), volatility=1e-6)
        return finance.fourier_price(finance.LocalLevy(100, 1, jumps), 100, 1e-3)

    with pytest.raises(ValueError, match="needs float64"):
        price()
    with jax.enable_x64(True):
        # At most one jump comes, and the compensator moves the rest by 1e-9 forwards.
        gain, spread = 1e-7 * (0.5 / 9 - 0.5 / 11), 1e-6 * 1e-3**0.5
        expected = call_value(100 * np.exp(-gain), 100, spread) + 100 * 1e-7 * 0.5 / 9
        assert_allclose(price(), expected, rtol=2e-3)


def test_a_fourier_price_does_not_depend_on_the_drift():
    def price(drift):
        return finance.fourier_price(
            finance.LocalLevy(100, 0.2, jl.LevyProcess(None, drift, 1)), 90, 1
        )

    value, slope = jax.value_and_grad(price)(jnp.float32(1e4))
    assert_allclose(value, call_value(100, 90, 0.2), rtol=1e-5)
    assert slope == 0
