"""Fit dX = k (m - X) dt + c X^g dZ, with an NIG driver Z, to five years of daily VIX closes.

From each close, the model simulates the next one. Gradient descent through the simulation then
improves the score of those forecasts. Usage: python examples/quickstart.py [picture.png]
"""

import sys

import arch.data.vix
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl


class MeanReversion(eqx.Module):
    """Any module that is called as `(t, x)` is a coefficient, and its arrays can be fitted."""

    k: jax.Array
    m: jax.Array

    def __call__(self, t, x):
        return self.k * (self.m - x)


class Volatility(eqx.Module):
    """`c x^g`, given by its value at 15 so that a change in `g` does not also change its level."""

    at_15: jax.Array
    g: jax.Array

    def __call__(self, t, x):
        return self.at_15 * jnp.abs(x / 15) ** self.g


def fit_model(closes):
    today, tomorrow = closes[:-1], closes[1:]

    def loss(sde, key):
        # The state is the vector of all closes, so one call forecasts every day.
        forecasts = jl.simulate(sde, x0=today, t1=1.0, steps=1, paths=64, key=key).final
        # Relative moves, so that a few wild days do not decide the fit.
        return jl.losses.crps(forecasts / today, tomorrow / today)

    start = jl.SDE(
        sigma=Volatility(at_15=jnp.array(1.0), g=jnp.array(0.5)),
        driver=jl.LevyProcess(jl.NIG(alpha=1.0, beta=0.0, delta=1.0)),
        drift=MeanReversion(k=jnp.array(0.1), m=jnp.array(20.0)),
    )

    def trainable(sde):
        # Sigma sets the size of the moves, so the driver needs only its shape fitted.
        return sde.sigma, sde.drift, sde.driver.measure.alpha, sde.driver.measure.beta

    return jl.calibrate(loss, start, key=jax.random.key(0), steps=400, trainable=trainable)


def draw(vix, sde):
    layout = [["data", "sigma"], ["paths", "sigma"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(10, 4.8), width_ratios=[3, 2], layout="constrained"
    )
    axes["data"].plot(vix, color="black", linewidth=0.8)
    axes["data"].set(title="Daily closes", ylabel="VIX")

    closes = vix.to_numpy()
    levels = np.linspace(closes.min(), closes.max(), 100)
    deviation = np.sqrt(sde.driver.measure.moment(2))
    axes["sigma"].plot(closes[:-1], abs(np.diff(closes)), ".", color="0.6", ms=3, label="observed")
    axes["sigma"].plot(levels, deviation * sde.sigma(0, levels), label="fitted σ(x) × std Z")
    axes["sigma"].set(title=f"Size of a day's move: g = {sde.sigma.g:.2f}", xlabel="VIX")
    axes["sigma"].set(xscale="log", yscale="log", ylim=(0.02, 30))
    axes["sigma"].set_xticks([10, 15, 20, 30, 40], ["10", "15", "20", "30", "40"])
    axes["sigma"].legend(loc="lower right")

    # With g near 2, one year in five passes the data's highest close and leaves these axes. A rare
    # one explodes, which must not cost us the picture.
    key = jax.random.key(0)
    year = jl.simulate(
        sde, closes[0], 252.0, steps=252, paths=3, key=key, save_at="steps", throw=False
    )
    axes["paths"].set_ylim(axes["data"].get_ylim())
    axes["paths"].set(title="Simulated years", xlabel="trading day", ylabel="VIX")
    jl.plot.paths(year, ax=axes["paths"])
    return figure


def main(picture="quickstart.png"):
    vix = arch.data.vix.load()["vix"].dropna()
    fit = fit_model(vix.to_numpy())
    sigma, drift = fit.model.sigma, fit.model.drift
    print(fit)
    print(f"\ndX = k (m - X) dt + c X^g dZ, with t in trading days, from {len(vix):,} closes:")
    c = sigma.at_15 / 15**sigma.g
    print(f"k = {drift.k:.3f}, m = {drift.m:.1f}, c = {c:.4f}, g = {sigma.g:.2f}")
    draw(vix, fit.model).savefig(picture, dpi=90)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
