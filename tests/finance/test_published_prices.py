"""Published option prices: by Fourier integrals, and by simulation at one step a date."""

import jax
import numpy as np
import pytest
from published import PRICES
from statistics_helpers import assert_mean

import jaxlevy as jl
from jaxlevy import finance

EUROPEAN = [price for price in PRICES if price.contract[0] in ("call", "put")]


def name(price):
    return f"{price.driver[0].__name__}-{price.contract[0]}-{price.value}"


@pytest.mark.parametrize("price", EUROPEAN, ids=name)
def test_fourier_price(price, float64):
    kind, strike, maturity, _ = price.contract
    found = finance.fourier_price(price.model(), float(strike), maturity, call=kind == "call")
    assert abs(found - price.value) <= price.error


def payoffs(price, paths):
    (kind, strike, t, dates), (spot, rate, dividend) = price.contract, price.market
    driver = price.model().driver
    driver = jl.LevyProcess(driver.measure, rate - dividend - driver.cumulant(1), driver.volatility)
    logs = jl.increments(driver, t, steps=dates, paths=paths, key=jax.random.key(6))
    prices = spot * np.exp(np.cumsum(np.asarray(logs, float), axis=1))
    with_spot = np.column_stack([np.full(paths, spot), prices])
    match kind:
        case "put":
            values = np.maximum(strike - prices[:, -1], 0)
        case "call":
            # By parity, which also prices the call whose variance is out of reach.
            forward = spot * np.exp((rate - dividend) * t)
            values = np.maximum(strike - prices[:, -1], 0) + forward - strike
        case "asian":
            values = np.maximum(prices.mean(axis=1) - strike, 0)
        case "asian with spot":
            values = np.maximum(with_spot.mean(axis=1) - strike, 0)
        case _:
            values = with_spot.max(axis=1) - prices[:, -1]
    return np.exp(-rate * t) * values


@pytest.mark.default_code
@pytest.mark.parametrize("price", PRICES, ids=name)
def test_simulated_price(price):
    _, strike, _, dates = price.contract
    paths = 60_000 if dates > 50 else 300_000
    # A put that pays its whole strike on every path drawn shows too small a standard error.
    unseen = 10 * strike / paths if 0.9999 < price.value / price.market[0] < 1 else 0
    assert_mean(payoffs(price, paths), price.value, sigmas=4, slack=price.error + unseen)
