"""Fit a local Lévy model to option quotes, price them again, and plot the smiles.

The CSV file has one quote a row, with the columns spot, maturity (in years), rate, strike,
implied_vol and, if there are any, dividend. With no file, the quotes are simulated.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl
from jaxlevy import finance, plot

PATHS = 400_000


def simulated_quotes(key):
    """A market whose volatility rises as the price falls, and which can crash."""
    driver = jl.LevyProcess(jl.Merton(rate=0.8, mean=-0.5, std=0.4), volatility=1.0)
    market = finance.LocalLevy(100.0, lambda t, x: 0.2 - 0.08 * jnp.tanh(3 * x), driver, rates=0.03)
    maturities = np.repeat([1 / 12, 0.25, 0.5, 1.0, 2.0], 9)
    strikes = np.round(100 * np.exp(np.tile(np.linspace(-0.45, 0.35, 9), 5) * np.sqrt(maturities)))
    vols = np.asarray(market.implied_vol(strikes, maturities, paths=PATHS, key=key))
    rates = np.full(len(vols), 0.03)
    return finance.Quotes(100.0, strikes, maturities, vols, rates, 0 * rates)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", nargs="?", help="a CSV file of quotes")
    parser.add_argument("--picture", default="smiles.png", help="where to save the plot")
    options = parser.parse_args(arguments)
    market_key, fit_key, fresh_key = jax.random.split(jax.random.key(0), 3)
    try:
        path = options.quotes
        quotes = simulated_quotes(market_key) if path is None else finance.read_quotes(path)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    spot, strikes, maturities, quoted, rates, dividends = quotes

    start = time.perf_counter()
    fit = finance.fit_surface(
        spot, strikes, maturities, quoted, rates=rates, dividends=dividends, key=fit_key
    )
    seconds = time.perf_counter() - start
    print(f"Fitted {len(quoted)} quotes in {seconds:.0f} s, compilation included.")
    print(f"Driver: {fit.model.driver.measure}")

    fitted = fit.model.implied_vol(strikes, maturities, paths=PATHS, key=fresh_key, throw=False)
    errors = 100 * (np.asarray(fitted) - quoted)
    priced = np.isfinite(errors)
    if not priced.all():
        print(f"Left out: {np.sum(~priced)} quotes too far from the money for {PATHS:,} paths.")
    squares = errors[priced] ** 2
    print(
        f"On fresh random numbers, in volatility points: SSE = {squares.sum():.2f}, "
        f"RMSE = {np.sqrt(squares.mean()):.2f}"
    )

    figure, ax = plt.subplots(figsize=(8, 5), layout="constrained")
    plot.smiles(*(np.asarray(v)[priced] for v in (strikes, maturities, quoted, fitted)), ax=ax)
    ax.set_title("Quotes (dots) and the fitted model (lines)")
    figure.savefig(options.picture, dpi=110)
    print(f"Saved {options.picture}")


if __name__ == "__main__":
    main()
