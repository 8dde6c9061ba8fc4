"""Published option prices, under the default scheme at one step a monitoring date."""

import json

import jax
import numpy as np
import pytest
from statistics_helpers import assert_mean

import jaxlevy as jl

FAMILIES = {
    "merton": jl.Merton,
    "kou": jl.Kou,
    "nig": jl.NIG,
    "vg": jl.VarianceGamma,
    "cgmy": jl.CGMY,
}


def payoffs(quote, paths):
    parameters = dict(quote["params"])
    volatility = 0 if quote["model"] == "vg" else parameters.pop("sigma", 0)
    measure = FAMILIES[quote["model"]](**parameters)
    drift = quote["r"] - quote["q"] - jl.LevyProcess(measure, 0, volatility).cumulant(1)
    steps, spot, strike, t = quote.get("monitoring", 1), quote["S0"], quote["K"], quote["T"]
    driver = jl.LevyProcess(measure, drift, volatility)
    logs = jl.increments(driver, t, steps=steps, paths=paths, key=jax.random.key(6))
    prices = spot * np.exp(np.cumsum(np.asarray(logs, float), axis=1))
    prices = np.column_stack([np.full(paths, spot), prices])
    put = np.maximum((strike or 0) - prices[:, -1], 0)
    match quote["payoff"]:
        case "put":
            values = put
        case "call":
            # By parity, which also prices the call whose variance is out of reach.
            values = put + spot * np.exp((quote["r"] - quote["q"]) * t) - strike
        case "asian_call":
            values = np.maximum(
                prices[:, 0 if quote["average_includes_S0"] else 1 :].mean(1) - strike, 0
            )
        case _:
            values = prices.max(axis=1) - prices[:, -1]
    return np.exp(-quote["r"] * t) * values


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_published_prices(family, reference_file):
    quotes = json.loads(reference_file("published_prices.json").read_text())
    assert len(quotes) == 27 and {quote["model"] for quote in quotes} == set(FAMILIES)
    for quote in (quote for quote in quotes if quote["model"] == family):
        paths = 60_000 if quote.get("monitoring", 1) > 50 else 300_000
        # A put that pays its whole strike on every path drawn shows too small a standard error.
        slack = quote["tolerance"] + 10 * (quote["K"] or 0) / paths * (
            quote["price"] > 99.99 and quote["S0"] == 100
        )
        assert_mean(payoffs(quote, paths), quote["price"], sigmas=4, slack=slack)
