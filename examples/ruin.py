"""How likely is an insurer's ruin, and how much does a higher premium help?

The reserve takes in premiums at a steady rate, and pays exponential claims of mean 1, one a unit of
time on average. Ruin can only happen at a claim, so `JumpAdapted` is exact in one step. With no end
of time, Cramér and Lundberg's formula gives the probability: exp(-reserve (1 - 1 / c)) / c for the
premium c.
Usage: python examples/ruin.py [picture.png]
"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxlevy as jl

CLAIMS = jl.Kou(rate=1.0, p_up=1.0, eta_up=1.0, eta_down=1.0)
PREMIUM, PATHS, HORIZONS = 1.25, 50_000, [10.0, 50.0, 400.0]


def deepest_loss(premium, horizon):
    """For each path, the most that claims ever exceed premiums. A smaller reserve is ruined."""
    loss = jl.Drift(jl.Constant(-premium)) + jl.Jumps(CLAIMS)
    options = {"solver": jl.JumpAdapted(), "track": {"deepest": jl.Maximum()}}
    paths = jl.simulate(loss, 0.0, horizon, steps=1, paths=PATHS, key=jax.random.key(0), **options)
    return paths.tracked["deepest"]


def ruin_ever(premium, reserve):
    return jnp.exp(-reserve * (1 - 1 / premium)) / premium


def smoothed_ruin(premium, reserve):
    """Ruin is a step in the deepest loss, so it needs smoothing to have a derivative."""
    return jax.nn.sigmoid((deepest_loss(premium, HORIZONS[-1]) - reserve) / 0.2).mean()


def main(picture="ruin.png"):
    for name, function in (("simulated", smoothed_ruin), ("formula", ruin_ever)):
        probability, slope = jax.jvp(lambda c, f=function: f(c, 10.0), (PREMIUM,), (1.0,))
        print(f"{name}: a reserve of 10 is ruined with probability {probability:.3f},", end=" ")
        print(f"whose slope in the premium is {slope:.2f}")

    reserves = np.linspace(0, 20, 41)
    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for horizon in HORIZONS:
        ruined = np.asarray(deepest_loss(PREMIUM, horizon))[:, None] > reserves
        ax.plot(reserves, ruined.mean(axis=0), label=f"by time {horizon:g}")
    ax.plot(reserves, ruin_ever(PREMIUM, reserves), "k:", label="ever, by the formula")
    ax.set(yscale="log", ylim=(1e-3, 1), xlabel="starting reserve", ylabel="probability of ruin")
    ax.legend()
    figure.savefig(picture, dpi=120)


if __name__ == "__main__":
    main(*sys.argv[1:])
