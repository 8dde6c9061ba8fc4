"""Fournier's scheme in one picture: the cutoff, a path beside the true one, and the error."""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl

CUTOFF, STEPS = 0.1, 256
SCHEMES = {"Gaussian": jl.GaussianSmallJumps, "dropped": jl.DropSmallJumps}


def main(picture="scheme.png"):
    measure = jl.CGMY(C=0.3, G=2.0, M=4.0, Y=1.4)
    sde = jl.SDE(lambda t, x: 0.5 + 1 / (1 + x**2), jl.LevyProcess(measure))
    figure, (sizes, path, errors) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    key = jax.random.key(3)

    jl.plot.measure(measure, cutoff=CUTOFF, limit=1.0, ax=sizes)
    sizes.set_title("Most jumps are small")

    ts = np.linspace(0, 1, STEPS + 1)
    for number, (label, scheme) in enumerate(SCHEMES.items()):
        noise = jl.analysis.coupled_increments(
            sde.driver, 1.0, steps=STEPS, paths=1, key=key, scheme=scheme(CUTOFF)
        )
        if number == 0:
            path.plot(ts, jl.euler(sde, 0.0, ts, noise.true[0]), "k", lw=1, label="exact")
        path.plot(ts, jl.euler(sde, 0.0, ts, noise.approximate[0]), lw=1, label=label)

        steps = [16, 32, 64, 128]
        gaps = [
            jl.analysis.strong_error(
                sde, 0.0, 1.0, steps=n, scheme=scheme(1 / n), paths=400, key=key
            )
            for n in steps
        ]
        jl.plot.convergence(steps, [gap.value for gap in gaps], label=label, ax=errors)
    path.set(title="A Gaussian can stand in for them", xlabel="t", ylabel="X")
    path.legend(title="small jumps")
    errors.set(title="Their error, at the cutoff 1 / steps", ylabel="mean squared error")
    figure.savefig(picture, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
