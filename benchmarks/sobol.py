"""Error against time for Sobol paths, plain paths and Numba, and the fall of the variance."""

import statistics
from functools import partial

import harness
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import models
import numba_loops
import numpy as np
import parameters as p

import jaxlevy as jl

STEPS, CUTOFF, SIZES, KEYS = 64, 1 / 32, (2**14, 2**16, 2**18), 6
RACES = {
    "Merton": (models.merton, None, numba_loops.merton_average),
    "CGMY": (
        models.cgmy,
        jl.GaussianSmallJumps(CUTOFF),
        lambda paths, steps: numba_loops.cgmy_with_average(paths, steps, CUTOFF)[1],
    ),
}
DRIVERS = {
    "Merton": models.merton,
    "Kou": lambda: jl.LevyProcess(jl.Kou(3.0, 0.3, 20.0, 10.0), volatility=0.15),
    "NIG": lambda: jl.LevyProcess(jl.NIG(15.0, -5.0, 0.5)),
    "CGMY": models.cgmy,
}


def run(sde, paths, key, **options):
    track = {"mean": jl.Average(include_start=False)}
    return jl.simulate(sde, p.START, 1.0, steps=STEPS, paths=paths, key=key, track=track, **options)


def asian(path):
    return jnp.maximum(path.tracked["mean"] - p.START, 0)


def median_seconds(function, rounds):
    return statistics.median(harness.seconds(function) for _ in range(rounds))


def race(name, options, ax):
    """Each method's RMSE is its standard error, which is all the error that they do not share."""
    driver, scheme, loop = RACES[name]
    sde, curves = jl.SDE(p.sigma, driver()), {"Numba": [], "plain": [], "Sobol": []}

    def ours(paths, source, seed=0):
        return jl.estimate(
            asian, run(sde, paths, jax.random.key(seed), scheme=scheme, source=source)
        )

    def theirs(paths):
        payoffs = np.maximum(loop(paths, STEPS) - p.START, 0)
        return payoffs.mean(), payoffs.std() / np.sqrt(paths)

    for paths in (max(size // options.shrink, 256) for size in SIZES):
        value, stderr = theirs(paths)
        curves["Numba"].append((median_seconds(partial(theirs, paths), options.rounds), stderr))
        for label, source in (("plain", None), ("Sobol", jl.Sobol())):
            found = [ours(paths, source, seed) for seed in range(KEYS if source else 1)]
            rmse = np.sqrt(np.mean([estimate.stderr**2 for estimate in found]))
            assert abs(found[0].value - value) < 5 * np.hypot(rmse, stderr), "The sides disagree."
            curves[label].append(
                (median_seconds(partial(ours, paths, source), options.rounds), rmse)
            )

    # With independent paths, the time to an error grows as its inverse square.
    work = {label: curve[-1][0] * curve[-1][1] ** 2 for label, curve in curves.items()}
    cost = curves["Sobol"][-1][0] / curves["plain"][-1][0]
    sooner = (f"{work[label] / work['Sobol']:.0f}" for label in ("Numba", "plain"))
    harness.row(name, f"{curves['Sobol'][-1][1]:.1e}", *sooner, f"{cost:.2f}")
    for label, curve in curves.items():
        ax.loglog(*zip(*curve, strict=True), "o-", label=label)
    ax.set(title=f"An Asian call under {name}", xlabel="seconds", ylabel="RMSE")
    ax.tick_params(which="minor", labelleft=False)
    ax.set_ylim(1e-5, 1e-2)


def gains(name, options):
    """Of the variance of a mean over 4,096 paths, in one copy."""
    driver = DRIVERS[name]()

    @partial(jax.jit, static_argnums=0)
    def samples(source, key):
        def payoffs(scale):
            paths = run(
                jl.SDE(lambda t, x: scale * p.sigma(t, x), driver), 4096, key, source=source
            )
            return jnp.maximum(paths.final - p.START, 0), asian(paths)

        (european, average), (_, slope) = jax.jvp(payoffs, (1.0,), (1.0,))
        return jnp.stack([european, average, slope], axis=1)

    keys = jax.random.split(jax.random.key(0), max(200 // options.shrink, 8))
    plain = np.concatenate([samples(None, key) for key in keys[:8]]).var(axis=0) / 4096
    even = np.var([samples(jl.Sobol(1), key).mean(axis=0) for key in keys], axis=0, ddof=1)
    harness.row(name, *(f"{gain:.0f}" for gain in plain / even))


def main():
    parser = harness.parser(__doc__, rounds=5)
    parser.add_argument("--picture", default="sobol.png", help="where to save the plot")
    options = parser.parse_args()
    names = harness.select(DRIVERS, options.only)
    print(f"JAX {jax.__version__}. {STEPS} steps in float32.")
    harness.heading("driver", "RMSE", "sooner than Numba", "than plain", "a path's cost over plain")
    figure, axes = plt.subplots(1, len(RACES), figsize=(9, 3.4), layout="constrained")
    for name, ax in zip(RACES, axes, strict=True):
        if name in names:
            race(name, options, ax)
            ax.legend()
    for ax in figure.axes:
        ax.tick_params(which="minor", labelbottom=False)
    figure.savefig(options.picture, dpi=90)
    harness.heading("fall of the variance", "European", "Asian", "its derivative in sigma's scale")
    for name in names:
        gains(name, options)


if __name__ == "__main__":
    main()
