"""Fit a local Lévy model to option quotes, price them again, and plot the smiles.

The file is an option chain as a vendor gives it, such as a CBOE download, or a table of implied
volatilities. With no file, the quotes are simulated.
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

PATHS, MOST_SMILES = 2**18, 6


def simulated_quotes(key):
    """A market whose volatility rises as the price falls, and which can crash."""
    driver = jl.LevyProcess(jl.Merton(rate=0.8, mean=-0.5, std=0.4), volatility=1.0)
    market = finance.LocalLevy(100.0, lambda t, x: 0.2 - 0.08 * jnp.tanh(3 * x), driver, rates=0.03)
    maturities = np.repeat([1 / 12, 0.25, 0.5, 1.0, 2.0], 9)
    strikes = np.round(100 * np.exp(np.tile(np.linspace(-0.45, 0.35, 9), 5) * np.sqrt(maturities)))
    vols = np.asarray(
        market.implied_vol(strikes, maturities, paths=PATHS, key=key, source=jl.Sobol())
    )
    rates = np.full(len(vols), 0.03)
    quotes = finance.Quotes(100.0, strikes, maturities, vols, rates, 0 * rates)
    return finance.Chain(quotes, bid_vols=vols - 0.003, ask_vols=vols + 0.003)


def draw(chain, fitted):
    """Some of the smiles, within a few standard deviations of the forward."""
    quotes, times = chain.quotes, np.unique(chain.quotes.maturities)
    shown = times[np.unique(np.linspace(0, len(times) - 1, MOST_SMILES).round().astype(int))]
    deviations = quotes.log_strikes() / (quotes.implied_vols * np.sqrt(quotes.maturities))
    figure = plt.figure(figsize=(12, 6.5), layout="constrained")
    for number, time_ in enumerate(shown):
        rows = (quotes.maturities == time_) & np.isfinite(fitted) & (abs(deviations) < 3)
        columns = (quotes.strikes, quotes.maturities, quotes.implied_vols, fitted)
        spread = {"bids": chain.bid_vols, "asks": chain.ask_vols}
        spread = {name: vols[rows] for name, vols in spread.items() if vols is not None}
        ax = figure.add_subplot(2, MOST_SMILES // 2, number + 1)
        plot.smiles(*(column[rows] for column in columns), **spread, ax=ax)
    figure.suptitle("Quotes (bars or dots) and the fitted model (lines)")
    return figure


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("quotes", nargs="?", help="a CSV file of options")
    parser.add_argument("--picture", default="smiles.png", help="where to save the plot")
    # What the file may not say.
    for name, kind in (
        ("spot", float),
        ("today", str),
        ("expiry", str),
        ("rates", float),
        ("dividends", float),
    ):
        parser.add_argument(f"--{name}", type=kind, help="as for read_chain")
    options = vars(parser.parse_args(arguments))
    path, picture = options.pop("quotes"), options.pop("picture")
    market_key, fit_key = jax.random.split(jax.random.key(0))
    try:
        chain = (
            simulated_quotes(market_key) if path is None else finance.read_chain(path, **options)
        )
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    print(chain)

    start = time.perf_counter()
    fit = finance.fit_surface(chain, key=fit_key)
    seconds, fitted = time.perf_counter() - start, np.asarray(fit.implied_vols)
    print(f"Fitted {len(fitted):,} quotes in {seconds:.0f} s, compilation included.")
    print(fit)
    squares = (100 * (fitted - chain.quotes.implied_vols)) ** 2
    print(f"In volatility points, SSE = {np.nansum(squares):.2f}.")
    print(f"Driver: {fit.model.driver.measure}")
    draw(chain, fitted).savefig(picture, dpi=100)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
