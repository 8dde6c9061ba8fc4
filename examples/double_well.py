"""When does a particle with stable noise leave a well of the potential x^4 / 4 - x^2 / 2?

It follows dX = (X - X^3) dt + eps dZ from the bottom of the left well, and leaves on reaching the
barrier at 0. For small eps it gets there by one jump, not by climbing, so the exit time tends to an
exponential law whose rate is that of the jumps of Z above 1 / eps: c_pos eps^alpha / alpha.
Usage: python examples/double_well.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl

MEASURE = jl.Stable.from_scipy(alpha=1.5)
NOISE_LEVELS = [0.3, 0.15, 0.075, 0.0375]
HORIZON, STEPS, PATHS = 400.0, 16_000, 2048


def drift(t, x):
    """The mean velocity of dx = (x - x^3) dt over one step, from its exact solution.

    With x - x^3 itself, an Euler step after a huge jump would overshoot the barrier, which counts
    as a false exit, and then explode.
    """
    dt = HORIZON / STEPS
    return (x / jnp.sqrt(1 + (1 - x**2) * np.expm1(-2 * dt)) - x) / dt


def exit_times(eps, key):
    """Infinite for a path that is still in its well at the horizon."""
    sde = jl.SDE(jl.Constant(eps), jl.LevyProcess(MEASURE), drift)
    track = {"exit": jl.FirstPassage(0.0)}
    solution = jl.simulate(sde, -1.0, HORIZON, steps=STEPS, paths=PATHS, key=key, track=track)
    return np.asarray(solution.tracked["exit"], float)


def mean_exit_time(times):
    """The estimate for an exponential law, and its standard error.

    Averaging only the paths that left would be far too low. Here every path adds its time in the
    well, and the total is divided by the number of exits.
    """
    exits = np.isfinite(times).sum()
    mean = np.minimum(times, HORIZON).sum() / exits
    return mean, mean / np.sqrt(exits)


def small_noise_mean(eps):
    return float(MEASURE.alpha / MEASURE.c_pos) * np.asarray(eps) ** -float(MEASURE.alpha)


def draw(samples):
    figure, (survival, means) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    ts = np.linspace(0, HORIZON, 200)
    for eps, times in samples.items():
        [line] = survival.plot(ts, (times[:, None] > ts).mean(axis=0), label=f"ε = {eps}")
        survival.plot(ts, np.exp(-ts / small_noise_mean(eps)), "--", color=line.get_color(), lw=1)
    survival.set(yscale="log", ylim=(1e-2, 1.1), xlabel="t", ylabel="share still in the well")
    survival.set_title("Survival, with the small-noise law dashed")
    survival.legend(loc=(0.73, 0.24))

    levels = list(samples)
    mean, stderr = np.transpose([mean_exit_time(times) for times in samples.values()])
    means.errorbar(levels, mean, 2 * stderr, fmt="o", ms=4, label="simulated, ± 2 standard errors")
    means.plot(levels, small_noise_mean(levels), "k--", lw=1, label="small-noise limit")
    means.set(xscale="log", yscale="log", xlabel="ε", title="Mean exit time")
    means.set_xticks(levels, map(str, levels))
    means.set_xticks([], minor=True)
    means.legend()
    return figure


def main(picture="double_well.png"):
    keys = jax.random.split(jax.random.key(0), len(NOISE_LEVELS))
    samples = {eps: exit_times(eps, key) for eps, key in zip(NOISE_LEVELS, keys, strict=True)}
    print(f"   eps   left by t = {HORIZON:.0f}   mean exit time   small-noise limit")
    for eps, times in samples.items():
        (mean, stderr), left = mean_exit_time(times), np.isfinite(times).mean()
        print(
            f"{eps:6}   {left:15.1%}   {mean:7.1f} ± {stderr:4.1f}   {small_noise_mean(eps):17.1f}"
        )
    draw(samples).savefig(picture, dpi=110)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main(*sys.argv[1:])
