"""Measured error against measured time, for both schemes, beside the paper's exponents.

The measure is `z**(-1 - alpha)` on (0, 1]. Each point takes its steps and cutoff from
`analysis.plan`, its time from `simulate`, and its error from `analysis.error_terms`.
"""

import argparse
import timeit
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from harness import heading

import jaxlevy as jl
from jaxlevy import analysis, plot

IMAGE = Path(__file__).parents[1] / "docs" / "images" / "convergence.png"
SCHEMES = {"Gaussian": jl.GaussianSmallJumps, "dropped": jl.DropSmallJumps}


def sigma(t, x):
    return 0.5 + 1 / (1 + x**2)


def paper_exponent(alpha, name):
    """The time to reach a mean squared error goes as that error to minus this power."""
    return max(1, alpha / (2 - alpha) if name == "dropped" else alpha)


def plans(measure, name, most_cost):
    """Plans whose costs lie a factor of about 4 apart."""
    level = 8.0
    while (
        plan := analysis.plan(measure, 1.0, level=level, drop=name == "dropped")
    ).cost < most_cost:
        if plan.cost > 64:
            yield plan
        level /= 4 ** (1 / paper_exponent(float(measure.alpha), name))


def measure_point(sde, name, plan, paths, work):
    """Seconds a path, the mean squared error, and its standard error."""
    options = {"steps": plan.steps, "scheme": SCHEMES[name](plan.cutoff), "key": jax.random.key(0)}
    timed_paths = max(256, int(work / plan.cost))

    def run():
        jl.simulate(sde, 0.0, 1.0, paths=timed_paths, **options).final.block_until_ready()

    # The first run compiles.
    seconds = min(timeit.repeat(run, number=1, repeat=4)[1:]) / timed_paths
    error = analysis.error_terms(sde, 0.0, 1.0, paths=paths, refine=8, **options).total
    return seconds, float(error.value), float(error.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("image", nargs="?", type=Path, default=IMAGE, help="where the plot goes")
    parser.add_argument("--quick", action="store_true", help="one alpha, and few small runs")
    arguments = parser.parse_args()
    alphas, most_cost, paths, work = (
        ([1.5], 2_000, 300, 2e6) if arguments.quick else ([1.2, 1.5, 1.8], 20_000, 1_000, 2e7)
    )
    size = (1 + 3.8 * len(alphas), 4)
    figure, [axes] = plt.subplots(1, len(alphas), figsize=size, squeeze=False, layout="constrained")
    heading("α", "small jumps", "steps", "µs a path", "mean squared error", "exponent", "paper")
    for alpha, ax in zip(alphas, axes, strict=True):
        measure = jl.TruncatedStable(alpha, 0.0, 1.0, 1.0)
        sde = jl.SDE(sigma, jl.LevyProcess(measure))
        for name in SCHEMES:
            chosen = list(plans(measure, name, most_cost))
            points = [measure_point(sde, name, plan, paths, work) for plan in chosen]
            seconds, errors, stderrs = np.transpose(points)
            measured = -1 / np.polyfit(np.log(seconds), np.log(errors), 1)[0]
            expected = paper_exponent(alpha, name)
            print(
                f"| {alpha} | {name} | {chosen[0].steps} to {chosen[-1].steps} "
                f"| {1e6 * seconds[0]:.3g} to {1e6 * seconds[-1]:.3g} "
                f"| {errors[0]:.2g} to {errors[-1]:.2g} | {measured:.2f} | {expected:.2f} |",
                flush=True,
            )
            label = f"{name} (paper -1/{expected:.2g} = {-1 / expected:.2f})"
            plot.convergence(seconds, errors, stderr=stderrs, label=label, ax=ax)
            ax.plot(seconds, errors[-1] * (seconds / seconds[-1]) ** (-1 / expected), "k:", lw=1)
        ax.set(title=f"α = {alpha}", xlabel="seconds a path", ylabel="mean squared error")
        ax.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.17))
    arguments.image.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.image, dpi=110)
    print(f"\nSaved {arguments.image}")


if __name__ == "__main__":
    main()
