"""Fit a gene's three rates to a histogram of its mRNA counts in 50,000 cells.

The gene switches on and off, and is transcribed while it is on. Time is in mean lifetimes of a
molecule, since a histogram at rest cannot tell the unit. Counts are whole and a bin is a step in
them, so the derivative comes from `gradient="score"`.
Usage: python examples/gene.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl

TRUTH = {"on": 0.5, "off": 0.8, "transcription": 20.0}
START = {"on": 2.0, "off": 0.3, "transcription": 6.0}
# The last bin holds all larger counts too. By the horizon, a cell has forgotten its start.
CELLS, BINS, HORIZON = 50_000, 28, 6.0


def measure(rng):
    """At rest, the count is Poisson with a mean of `transcription` times a beta variable."""
    counts = rng.poisson(TRUTH["transcription"] * rng.beta(TRUTH["on"], TRUTH["off"], CELLS))
    return np.bincount(np.minimum(counts, BINS - 1), minlength=BINS) / CELLS


def reaction(change, rate):
    return jl.Jumps(jl.Atoms([1.0], [1.0]), lambda t, x, z: jnp.array(change), rate)


def histogram(rates, key, paths=4096):
    sde = (  # The state is (whether the gene is on, the count).
        reaction([1.0, 0.0], lambda t, x: rates["on"] * (1 - x[0]))
        + reaction([-1.0, 0.0], lambda t, x: rates["off"] * x[0])
        + reaction([0.0, 1.0], lambda t, x: rates["transcription"] * x[0])
        + reaction([0.0, -1.0], lambda t, x: x[1])
    )
    cells = jl.simulate(sde, [0.0, 0.0], HORIZON, steps=1, paths=paths, key=key, gradient="score")

    def bins(cell):
        return jax.nn.one_hot(jnp.minimum(cell.final[1], BINS - 1).astype(int), BINS)

    # This applies the cells' weights, with a baseline.
    return jl.estimate(bins, cells)


def fit_rates(observed, key):
    def loss(log_rates, key):
        """Chi-square, less the share that the simulation's own noise adds on average."""
        found = histogram(jax.tree.map(jnp.exp, log_rates), key)
        return jnp.sum(((found.value - observed) ** 2 - found.stderr**2) / observed)

    # In logarithms, the rates stay positive.
    start = {name: np.log(rate) for name, rate in START.items()}
    fit = jl.calibrate(loss, start, key=key, steps=300)
    return {name: float(np.exp(fit.model[name])) for name in START}


def main(picture="gene.png", seed=0):
    observed, key = measure(np.random.default_rng(seed)), jax.random.key(seed)
    fitted = fit_rates(observed, key)
    print(f"{'rate':<13}{'start':>8}{'fitted':>8}{'true':>8}")
    for name, rate in fitted.items():
        print(f"{name:<13}{START[name]:8.3g}{rate:8.3g}{TRUTH[name]:8.3g}")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    ax.bar(np.arange(BINS), observed, color="lightgray", label="measured")
    for label, rates in (("start", START), ("fitted", fitted)):
        ax.plot(histogram(rates, key, paths=CELLS).value, ".-", label=label)
    ax.set(xlabel=f"molecules in a cell ({BINS - 1}: or more)", ylabel="share of cells")
    ax.legend()
    figure.savefig(picture, dpi=120)
    return fitted


if __name__ == "__main__":
    main(*sys.argv[1:2])
